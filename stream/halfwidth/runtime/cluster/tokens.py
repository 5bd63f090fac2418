"""Bearer tokens for SASL OAUTHBEARER: where they come from, and getting the next before one runs out."""

import asyncio
import base64
import json
import logging
import re
import shlex
import subprocess
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from ssl import SSLContext
from typing import NamedTuple
from urllib.parse import quote_plus

import aiohttp
import msgspec
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.extras import require
from halfwidth.runtime.http.addresses import basic_auth, checked_url, failure_of, proxy_for

log = logging.getLogger(__name__)

_FETCH_SECONDS = 20
_PATIENCE_SECONDS = 1  # with a renewal, while the last token still holds
_RETRY_SECONDS = 2  # after a failure; a worker opens many connections at once
_UNKNOWN_LIFE_SECONDS = 60
_FRESH_SHARE = 0.8  # of a token's life
_MOST_BYTES = 64 << 10
_BEARER = re.compile(r"[\w.~+/-]+=*", re.ASCII)  # RFC 6750
_EXTENSION = re.compile(r"(?!auth=)([A-Za-z]+)=([ -~]+)")  # RFC 7628


class TokenError(KafkaError):  # type: ignore[misc]
    """No token could be had. As one of aiokafka's errors, it fails the connection and not the client."""

    def __init__(self, reason: str, is_passing: bool = False) -> None:
        super().__init__(reason)
        self.reason, self.is_passing = f"can't get a token for Kafka: {reason}", is_passing


class Token(NamedTuple):
    text: str
    seconds_left: float


Source = Callable[[], Token]


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """One token for all of a process's connections, which run on two event loops."""

    def __init__(self, source: Source, extensions: Mapping[str, str], clock: Callable[[], float] = time.time) -> None:
        self._source, self._extensions, self._clock = source, dict(extensions), clock
        self._lock, self._thread = threading.Lock(), ThreadPoolExecutor(1)
        self._renewal: tuple[Future[None], float] | None = None
        self._text, self._failure = "", TokenError("none was asked for")
        self._renew_at = self._expires_at = 0.0

    def extensions(self) -> dict[str, str]:
        return self._extensions

    async def token(self) -> str:
        renewal, started = self._latest_renewal()
        if not renewal.done():
            holds = self._clock() < self._expires_at
            patience = max(0, started + _PATIENCE_SECONDS - self._clock()) if holds else None
            await asyncio.wait([asyncio.wrap_future(renewal)], timeout=patience)
        if self._clock() >= self._expires_at:
            raise TokenError(self._failure.args[0], self._failure.is_passing)
        return self._text

    def _latest_renewal(self) -> tuple[Future[None], float]:
        """And when it began. It begins now, if one is due."""
        with self._lock:
            if self._renewal is None or (self._renewal[0].done() and self._clock() >= self._renew_at):
                self._renewal = self._thread.submit(self._renew), self._clock()
            return self._renewal

    def _renew(self) -> None:
        try:
            self._text, seconds = self._source()
        except TokenError as error:
            self._failure, self._renew_at = error, self._clock() + _RETRY_SECONDS
            if self._clock() < self._expires_at:
                log.warning("%s; the last one still holds", error.reason)
        else:
            self._failure, now = (
                TokenError("it has expired; check this machine's clock", is_passing=True),
                self._clock(),
            )
            self._renew_at, self._expires_at = now + max(_FRESH_SHARE * seconds, 0.1), now + seconds


def parse_extensions(pairs: tuple[str, ...]) -> dict[str, str]:
    if bad := [pair for pair in pairs if not _EXTENSION.fullmatch(pair)]:
        raise InputError(f"--sasl-extension: {quoted(bad[0])} is not NAME=VALUE, with a name of letters alone")
    return dict(pair.split("=", 1) for pair in pairs)


def from_file(path: Path) -> Source:
    def read() -> Token:
        try:
            with path.open("rb") as file:
                return _parsed(file.read(_MOST_BYTES + 1), str(path))
        except OSError as error:
            raise TokenError(f"can't read {path}: {error.strerror}") from None

    return read


def from_command(command: str) -> Source:
    try:
        program, *arguments = shlex.split(command)
    except ValueError:
        raise InputError("--oauth-token-command is empty, or has a quote that is not closed") from None
    if "=" in program:  # and what follows may be a secret
        raise InputError("--oauth-token-command runs without a shell, so it can't start by setting a variable")

    def run() -> Token:
        try:
            done = subprocess.run(
                [program, *arguments], stdin=subprocess.DEVNULL, capture_output=True, timeout=_FETCH_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise TokenError(f"{program} took over {_FETCH_SECONDS} s", is_passing=True) from None
        except OSError as error:
            raise TokenError(f"can't run {program}: {error.strerror}") from None
        if done.returncode:  # what it printed may hold a secret
            raise TokenError(f"{program} exited with status {done.returncode}; run it by hand to see why")
        return _parsed(done.stdout, f"the output of {program}")

    return run


def from_endpoint(url: str, client_id: str, secret: str, asked: Mapping[str, str | None], tls: SSLContext) -> Source:
    """OAuth's client credentials grant. `asked` has the form's further fields, such as its scope."""
    address = checked_url(url, "--oauth-token-url")
    if address.user or address.password:
        raise InputError("--oauth-token-url: give the secret in HALFWIDTH_OAUTH_CLIENT_SECRET, not in the URL")
    form = {"grant_type": "client_credentials"} | {key: value for key, value in asked.items() if value}
    # RFC 6749 has the two form-encoded, but some servers take them only as they are.
    logins = dict.fromkeys([(quote_plus(client_id), quote_plus(secret)), (client_id, secret)])

    async def post(headers: dict[str, str]) -> tuple[int, bytes]:
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_FETCH_SECONDS), headers=headers) as session,
                session.post(address, data=form, proxy=proxy_for(address), ssl=tls, allow_redirects=False) as answer,
            ):
                return answer.status, await answer.read()
        except (aiohttp.ClientError, OSError) as error:
            is_passing = not isinstance(error, aiohttp.ClientSSLError)
            raise TokenError(f"can't reach --oauth-token-url: {failure_of(error)}", is_passing) from None

    def fetch() -> Token:
        for login in logins:
            status, body = asyncio.run(post(basic_auth(*login)))
            if status not in (400, 401):
                break
        if status >= 500 or status == 429:
            raise TokenError(f"--oauth-token-url gave status {status}", is_passing=True)
        if status != 200:
            raise TokenError(
                f"--oauth-token-url gave status {status}; check it, the client's id and secret, scope and audience"
            )
        return _parsed(body, "the answer of --oauth-token-url", is_new=True)

    return fetch


def from_aws(region: str) -> Source:
    """Signed with the credentials that boto3 finds."""
    require("msk")
    if not re.fullmatch(r"[a-z]+(-[a-z]+)+-\d+", region):
        raise InputError(f"--msk-region: {quoted(region)} is not a region, such as eu-west-1")
    from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token

    def sign() -> Token:
        try:
            text, expires_at_ms = generate_auth_token(region)
        except AttributeError:  # the signer's way to say so
            raise TokenError("found no AWS credentials; set AWS_PROFILE, or give this machine a role") from None
        except Exception as error:
            raise TokenError(f"AWS's signer failed: {error}") from None
        # The token dies with the credentials that signed it, and boto3 hands those out until minutes before their end.
        return Token(text, min(expires_at_ms / 1000 - time.time(), _UNKNOWN_LIFE_SECONDS))

    return sign


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float | None = None


def _parsed(content: bytes, origin: str, is_new: bool = False) -> Token:
    """A bare token, or a token endpoint's JSON. Its `expires_in` counts from now only if it is new."""
    text = content.decode("utf-8-sig", "replace").strip() if len(content) <= _MOST_BYTES else ""
    grant = _Grant(text)
    with suppress(ValueError, RecursionError):
        grant = msgspec.json.decode(text, type=_Grant, strict=False)
    if not _BEARER.fullmatch(grant.access_token):
        raise TokenError(f"{origin} is not a token of up to 64 KiB, nor JSON with one as its access_token")
    known = [
        each for each in (grant.expires_in if is_new else None, _seconds_to_exp(grant.access_token)) if each is not None
    ]
    return Token(grant.access_token, min(known, default=_UNKNOWN_LIFE_SECONDS))


def _seconds_to_exp(token: str) -> float | None:
    """If it is a JWT. Only the broker needs to verify it."""
    try:
        return float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"]) - time.time()
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        return None
