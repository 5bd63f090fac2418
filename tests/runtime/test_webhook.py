"""Signatures, as the Standard Webhooks library verifies them; and when a record is given up."""

import asyncio
import json
from types import SimpleNamespace

import aiohttp
import pytest
import standardwebhooks

from halfwidth.model.errors import InputError
from halfwidth.runtime.http.webhook import Notice, Sender, Webhook, slack_message
from halfwidth.runtime.local.processes import free_port
from tests.support.receiver import serving

BASE64 = "c2l4dGVlbiBieXRlIGtleQ=="


def delivered(sender, *answers):
    """The attempts for one record. After these answers, the receiver takes it."""

    async def post(port):
        async with aiohttp.ClientSession() as session:
            notice = Notice("done", stop_id="s1", experiment_id="e")
            await sender.deliver(
                session, notice, Webhook(f"http://127.0.0.1:{port}", "json").request(notice, b'{"n": 1}')
            )

    left = iter(answers)
    with serving(port := free_port(), lambda _: (*next(left, (200, {})), b""), poll=0.01) as requests:
        asyncio.run(post(port))
    return requests


def posted(secret):
    return delivered(Sender(secret, 5))[0]


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between attempts. They take no time, and nothing else moves the sender's clock."""
    taken, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: taken.append(seconds) or sleep(0))
    monkeypatch.setattr("halfwidth.runtime.http.webhook.time", SimpleNamespace(time=int, monotonic=lambda: sum(taken)))
    return taken


@pytest.mark.parametrize(
    ("secret", "keys"),
    [
        (f"whsec_{BASE64}", [f"whsec_{BASE64}"]),
        (BASE64, [BASE64.encode(), BASE64]),
        (BASE64.rstrip("="), [BASE64.rstrip("=").encode(), BASE64]),
        ("my-secret key!", [b"my-secret key!", "my-secret key!"]),
        ("12345", [b"12345"]),
        ("clé secrète", ["clé secrète".encode()]),
        ("!?!?", [b"!?!?"]),
    ],
)
def test_each_way_to_read_the_secret_has_its_signature(secret, keys):
    """The library decodes a key that is text, and takes bytes as they are."""
    request = posted(secret)
    for key, signature in zip(keys, request.headers["Webhook-Signature"].split(" "), strict=True):
        for headers in request.headers, request.headers | {"Webhook-Signature": signature}:
            assert standardwebhooks.Webhook(key).verify(request.body, headers) == {"n": 1}


def test_without_a_secret_nothing_is_signed():
    assert "Webhook-Signature" not in posted(None).headers


def test_a_prefixed_secret_must_be_base64():
    with pytest.raises(InputError, match="not Base64"):
        Sender("whsec_12345", 5)


def test_a_refused_record_is_given_up_on_time_and_counted(pauses, caplog):
    sender = Sender(None, 5, give_up_after=100)
    delivered(sender, *[(404, {})] * 50)
    assert sum(pauses) == pytest.approx(100)
    delivered(sender, *[(403, {"Retry-After": 3000})] * 50)
    assert sum(pauses) == pytest.approx(200)
    assert [message for message in caplog.messages if "gave up" in message] == [
        "gave up on s1 of 'e', which is still refused (status 404); given up so far: 1",
        "gave up on s1 of 'e', which is still refused (status 403); given up so far: 2",
    ]


@pytest.mark.parametrize("statuses", [[408], [429], [500], [307], [404, 503]], ids=str)
def test_only_refusals_in_a_row_are_given_up(pauses, statuses):
    requests = delivered(Sender(None, 5, give_up_after=1), *[(each, {"Location": "/moved"}) for each in statuses * 6])
    assert [each.path for each in requests] == ["/"] * (6 * len(statuses) + 1)


def test_unless_asked_nothing_is_given_up(pauses):
    assert len(delivered(Sender(None, 5), *[(404, {})] * 20)) == 21


def test_slack_leads_with_a_stops_own_words():
    summary = "checkout: Don't ship b. It harms crash."
    assert json.loads(slack_message(Notice(summary, stop_id="s1")))["text"] == summary
