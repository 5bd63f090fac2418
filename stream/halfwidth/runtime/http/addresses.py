"""What the HTTP clients share. An address may be a secret, as Slack's are, so no message holds one."""

import base64
import os
from urllib.request import getproxies, proxy_bypass

import aiohttp
from yarl import URL

from halfwidth.model.errors import InputError
from halfwidth.runtime.http.tls import strictness


def checked_url(text: str, flag: str) -> URL:
    try:
        address = URL(text)
        if address.scheme in ("http", "https") and address.host and address.port:
            return address
    except ValueError:
        pass
    raise InputError(f"{flag} is not an http or https URL")


def proxy_for(url: URL) -> str | None:
    """By `HTTPS_PROXY` and the like. aiohttp's `trust_env` would also send a login from ~/.netrc."""
    proxy = None if proxy_bypass(f"{url.host}:{url.port}") else getproxies().get(url.scheme)
    return f"http://{proxy}" if proxy and "://" not in proxy else proxy


def basic_auth(username: str, password: str) -> dict[str, str]:
    """aiohttp's own way to write this header differs between the releases that are allowed."""
    return {"Authorization": "Basic " + base64.b64encode(f"{username}:{password}".encode()).decode()}


def failure_of(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, aiohttp.ClientConnectorCertificateError) and (reason := strictness(error.certificate_error)):
        return reason
    if isinstance(error, aiohttp.ClientSSLError):
        return "its certificate is not trusted, or TLS failed"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return type(error).__name__
