"""Sends the request for a stop event or an alert to a receiver, until it is taken."""

import base64
import hmac
import logging
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from difflib import get_close_matches
from email.utils import parsedate_to_datetime
from math import inf
from typing import Literal, NamedTuple, Protocol
from urllib.parse import quote

import aiohttp
import msgspec
from tenacity import AsyncRetrying, RetryCallState, retry_if_exception_type, wait_exponential, wait_random
from yarl import URL

from halfwidth.model.errors import InputError, quoted
from halfwidth.runtime.http.addresses import checked_url, failure_of, proxy_for

log = logging.getLogger(__name__)

_PREFIX = "whsec_"
_SLACK_LIMIT = 3000  # characters
_LONGEST_WAIT = 3600  # seconds, whatever Retry-After says
_back_off = wait_exponential(multiplier=0.5, max=59.5) + wait_random(0, 0.5)


class Notice(msgspec.Struct):
    """What is read of a stop event or an alert."""

    summary: str
    stop_id: str | None = None
    alert_id: str | None = None
    experiment_id: str | None = None
    reason: str | None = None
    decision: str | None = None
    decision_reason: str | None = None
    kind: str | None = None

    @property
    def id(self) -> str:
        return quote(self.stop_id or self.alert_id or "", safe="")


class Request(NamedTuple):
    method: str
    url: URL | str
    headers: dict[str, str]
    body: bytes
    accept: Collection[int] = ()  # the statuses besides 2xx that mean done

    def __str__(self) -> str:
        headers = "".join(f"{name}: {value}\n" for name, value in self.headers.items())
        return f"{self.method} {self.url}\n{headers}\n{self.body.decode(errors='replace')}".rstrip() + "\n"


class Receiver(Protocol):
    def request(self, notice: Notice, record: bytes) -> Request:
        """An `InputError` says why this record makes none."""

    def shown(self, notice: Notice, record: bytes) -> Request:
        """The same, with a name in place of each secret."""


@dataclass(frozen=True)
class Webhook:
    url: str = field(repr=False)
    style: Literal["json", "slack"]

    def __post_init__(self) -> None:
        checked_url(self.url, "--url")

    def request(self, notice: Notice, record: bytes) -> Request:
        return Request("POST", self.url, {}, record if self.style == "json" else slack_message(notice))

    def shown(self, notice: Notice, record: bytes) -> Request:
        return self.request(notice, record)._replace(url="${env.HALFWIDTH_URL}")


class _NotTakenError(Exception):
    def __init__(self, reason: str, status: int = 0, retry_after: float = 0) -> None:
        super().__init__(reason)
        self.is_refusal = 400 <= status < 500 and status not in (408, 429)
        self.retry_after = retry_after


@dataclass
class _Patience:
    """When to try one record again, and when to give it up. Only refusals in a row count towards that."""

    seconds: float
    deadline: float = inf

    def wait(self, state: RetryCallState) -> float:
        failure, now = state.outcome and state.outcome.exception(), time.monotonic()
        assert isinstance(failure, _NotTakenError)
        self.deadline = min(self.deadline, now + self.seconds) if failure.is_refusal else inf
        return min(max(_back_off(state), min(failure.retry_after, _LONGEST_WAIT)), self.deadline - now)

    def stop(self, state: RetryCallState) -> bool:
        return state.upcoming_sleep <= 0


@dataclass
class Sender:
    secret: str | None = field(repr=False)
    timeout: float
    give_up_after: float = inf
    given_up: int = 0

    def __post_init__(self) -> None:
        _keys(self.secret or "")

    async def deliver(self, session: aiohttp.ClientSession, notice: Notice, request: Request) -> None:
        """Every failure is retried: a receiver's 401 or 404 may be mended, as its 503 may."""
        patience, failed = _Patience(self.give_up_after), retry_if_exception_type(_NotTakenError)
        retrying = AsyncRetrying(
            retry=failed, wait=patience.wait, stop=patience.stop, before_sleep=_log_wait, reraise=True
        )
        try:
            await retrying(self._send, session, notice, request)
            log.info("delivered %s", notice.id)
        except _NotTakenError as error:
            self.given_up += 1
            what = f"{notice.id} of {quoted(notice.experiment_id)}"
            log.error("gave up on %s, which is still refused (%s); given up so far: %d", what, error, self.given_up)

    async def _send(self, session: aiohttp.ClientSession, notice: Notice, request: Request) -> None:
        own = set(map(str.lower, request.headers))
        usual = {name: text for name, text in self._headers(notice, request.body).items() if name.lower() not in own}
        try:
            async with session.request(
                request.method,
                request.url,
                data=request.body,
                headers=usual | request.headers,
                proxy=proxy_for(URL(request.url)),
                timeout=aiohttp.ClientTimeout(self.timeout),
                allow_redirects=False,
            ) as answer:
                if not 200 <= (status := answer.status) < 300 and status not in request.accept:
                    raise _NotTakenError(f"status {status}", status, _seconds(answer.headers.get("Retry-After", "")))
        except (aiohttp.ClientError, OSError) as error:
            raise _NotTakenError(failure_of(error)) from None

    def _headers(self, notice: Notice, body: bytes) -> dict[str, str]:
        """Those of the Standard Webhooks specification, so that its libraries can verify them."""
        now = str(int(time.time()))
        headers = {
            "Content-Type": "application/json",
            "Idempotency-Key": notice.id,
            "Halfwidth-Event": "stop" if notice.stop_id else "alert",
            "Webhook-Id": notice.id,
            "Webhook-Timestamp": now,
        }
        if keys := _keys(self.secret or ""):
            content = f"{notice.id}.{now}.".encode() + body
            signatures = (base64.b64encode(hmac.digest(key, content, "sha256")).decode() for key in keys)
            headers["Webhook-Signature"] = " ".join(f"v1,{signature}" for signature in signatures)
        return headers


def require_known(word: str, known: Collection[str], what: str, otherwise: str = "") -> None:
    if word not in known:
        nearest = get_close_matches(word, known, n=1, cutoff=0.6 if otherwise else 0)
        raise InputError(f"unknown {what} {quoted(word)}; {f'did you mean {nearest[0]!r}?' if nearest else otherwise}")


def _keys(secret: str) -> list[bytes]:
    """Without the prefix, a receiver may take the secret's own bytes as the key, or decode it as the libraries do."""
    keys = [] if secret.startswith(_PREFIX) else [secret.encode(errors="surrogateescape")]
    try:
        keys.append(base64.b64decode(secret.removeprefix(_PREFIX) + "=="))  # as leniently as Python's verifier
    except ValueError:
        if not keys:
            raise InputError(f"the signing secret starts with {_PREFIX}, and the rest is not Base64") from None
    return [key for key in keys if key]


def slack_message(notice: Notice) -> bytes:
    """Plain text, in which nothing can become a link, a mention or formatting."""
    text = notice.summary if notice.stop_id else f"Alert: {notice.summary}"
    # The zero-width space is for Slack's look-alikes, which read a bare @channel as a mention.
    for character, safe in ("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("@", "@\u200b"):
        text = text.replace(character, safe)
    text = text if len(text) <= _SLACK_LIMIT else text[: _SLACK_LIMIT - 1] + "…"
    block = {"type": "section", "text": {"type": "plain_text", "text": text, "emoji": False}}
    return msgspec.json.encode(
        {"text": text, "mrkdwn": False, "blocks": [block], "unfurl_links": False, "unfurl_media": False}
    )


def _seconds(retry_after: str) -> float:
    try:
        return (
            int(retry_after)
            if retry_after.isdecimal()
            else parsedate_to_datetime(retry_after).timestamp() - time.time()
        )
    except ValueError:
        return 0


def _log_wait(state: RetryCallState) -> None:
    failure = state.outcome and state.outcome.exception()
    log.warning("the receiver did not take it (%s); trying again in %.0f s", failure, state.upcoming_sleep)
