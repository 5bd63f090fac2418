import asyncio
import base64
import hashlib
import hmac
import json
import os
import threading
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import pytest

from halfwidth.runtime.cluster import tokens
from halfwidth.runtime.cluster.tokens import Token, TokenError, Tokens
from halfwidth.runtime.http.tls import tls_context
from halfwidth.runtime.local.processes import free_port
from harness.commands import refusal, run
from tests.support.receiver import serving
from tests.support.tokens import jwt


def test_a_token_is_renewed_early_and_serves_on_while_its_source_is_down():
    now, answers = 1000, [Token("first", 100), *[TokenError("down", True)] * 2, Token("second", 100)]

    def source():
        if isinstance(answer := answers.pop(0), TokenError):
            raise answer
        return answer

    provider = Tokens(source, {}, lambda: now)
    for now, left in (1000, 3), (1079, 3), (1081, 2), (1082, 2):  # noqa: B007
        assert (asyncio.run(provider.token()), len(answers)) == ("first", left)
    now = 1101
    with pytest.raises(TokenError, match="down"):
        asyncio.run(provider.token())
    now = 1104
    assert asyncio.run(provider.token()) == "second"


def test_a_source_that_hangs_holds_no_connection_back_while_the_token_holds():
    now, answered, texts = 1000, threading.Event(), ["second", "first"]

    def source():
        assert len(texts) == 2 or answered.wait(60)
        return Token(texts.pop(), 100)

    provider = Tokens(source, {}, lambda: now)
    assert asyncio.run(provider.token()) == "first"
    now = 1090
    assert asyncio.run(provider.token()) == "first"
    answered.set()
    now = 1101
    assert asyncio.run(provider.token()) == "second"


@pytest.mark.parametrize("content", ["\ufeffopaque\r\n", '{"access_token": "opaque", "expires_in": 3600}'])
def test_a_file_of_unknown_age_is_read_again_within_a_minute(tmp_path, content):
    (tmp_path / "token").write_bytes(content.encode())
    assert tokens.from_file(tmp_path / "token")() == ("opaque", 60)


@pytest.mark.parametrize("seconds", [3599.5, "3599"], ids=["fraction", "text"])
def test_a_grant_says_how_long_its_token_holds(seconds):
    grant = json.dumps({"access_token": "opaque", "expires_in": seconds}).encode()
    with serving(port := free_port(), lambda request: (200, {}, grant)):
        fetch = tokens.from_endpoint(f"http://127.0.0.1:{port}", "app", "secret", {}, tls_context(None))
        assert fetch() == ("opaque", float(seconds))


def test_a_jwt_ends_when_it_says(tmp_path):
    (tmp_path / "token").write_text(jwt(5000))
    assert tokens.from_file(tmp_path / "token")().seconds_left == pytest.approx(5000, abs=100)


@pytest.mark.parametrize(
    "content", ["", "two secrets", "secret\x01auth=x", '{"secret": 1}', "a" * 70_000], ids=range(5)
)
def test_what_is_no_token_is_refused_and_not_shown(tmp_path, content):
    (tmp_path / "token").write_text(content)
    with pytest.raises(TokenError, match="is not a token") as raised:
        tokens.from_file(tmp_path / "token")()
    assert "secret" not in raised.value.reason.replace(str(tmp_path), "")


@pytest.mark.parametrize(("status", "is_passing"), [(401, False), (302, False), (429, True), (503, True)])
def test_an_endpoint_that_is_down_is_waited_for_and_one_that_refuses_is_not(status, is_passing):
    with serving(port := free_port(), lambda request: (status, {"Location": "/other"}, b"")) as requests:
        fetch = tokens.from_endpoint(f"http://127.0.0.1:{port}", "app", "secret", {}, tls_context(None))
        with pytest.raises(TokenError, match=f"status {status}") as raised:
            fetch()
    assert (raised.value.is_passing, len(requests)) == (is_passing, 1)


@pytest.fixture
def aws(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG":
        monkeypatch.setenv(name, os.devnull)
    return monkeypatch


def test_an_msk_token_is_a_request_with_a_right_signature(aws):
    """Only Amazon's brokers check one, so this does, by the steps of Signature Version 4."""
    aws.setenv("AWS_ACCESS_KEY_ID", "made-up-id")
    aws.setenv("AWS_SECRET_ACCESS_KEY", "made-up-key")
    address = urlsplit(base64.urlsafe_b64decode(tokens.from_aws("eu-west-1")().text + "==").decode())
    query = dict(parse_qsl(address.query))
    signature, _ = query.pop("X-Amz-Signature"), query.pop("User-Agent")
    scope = [query["X-Amz-Date"][:8], "eu-west-1", "kafka-cluster", "aws4_request"]
    request = ["GET", "/", urlencode(sorted(query.items()), quote_via=quote), f"host:{address.netloc}", "", "host"]
    digest = hashlib.sha256("\n".join([*request, hashlib.sha256().hexdigest()]).encode()).hexdigest()
    key = b"AWS4made-up-key"
    for part in *scope, "\n".join(["AWS4-HMAC-SHA256", query["X-Amz-Date"], "/".join(scope), digest]):
        key = hmac.digest(key, part.encode(), "sha256")
    assert (query["Action"], signature) == ("kafka-cluster:Connect", key.hex())


def test_missing_aws_credentials_are_named(aws):
    with pytest.raises(TokenError, match="found no AWS credentials"):
        tokens.from_aws("eu-west-1")()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--sasl-mechanism OAUTHBEARER", "goes with one of"),
        ("--oauth-token-file a --oauth-token-command b", "give one of"),
        ("--oauth-token-command KEY=secret", "can't start by setting a variable"),
        ("--oauth-client-id app", "client credentials need"),
        ("--oauth-token-file a --sasl-extension auth=x", "is not NAME=VALUE"),
    ],
)
def test_options_that_do_not_fit_are_refused(flags, cause):
    assert cause in refusal(run("status", "--broker", f"127.0.0.1:{free_port()}", *flags.split()))


@pytest.mark.parametrize("wanted", [b"my+app:a%2Bb%3Ac%25", b"my app:a+b:c%"], ids=["as the RFC has it", "as they are"])
def test_a_grant_takes_either_form_of_the_login_and_an_audience_and_no_netrc(wanted, tmp_path, monkeypatch):
    def answer(request):
        is_right = base64.b64decode(request.headers["Authorization"].split()[1]) == wanted
        return 200 if is_right else 401, {}, b'{"access_token": "opaque", "expires_in": 60}'

    (netrc := tmp_path / "netrc").write_text("machine 127.0.0.1 login someone password else\n")
    monkeypatch.setenv("NETRC", str(netrc))
    with serving(port := free_port(), answer) as requests:
        asked = {"scope": None, "audience": "kafka"}
        assert (
            tokens.from_endpoint(f"http://127.0.0.1:{port}", "my app", "a+b:c%", asked, tls_context(None))()[0]
            == "opaque"
        )
    assert parse_qsl(requests[-1].body.decode()) == [("grant_type", "client_credentials"), ("audience", "kafka")]
    assert len(requests) == 1 + (b" " in wanted)
