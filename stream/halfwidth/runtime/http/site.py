"""The live page's routes. They only read."""

import asyncio
import hashlib
import ipaddress
from base64 import b64encode
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from urllib.parse import quote

from aiohttp import web
from yarl import URL

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.results import Status
from halfwidth.pages import render
from halfwidth.pages.overview import Statuses
from halfwidth.runtime.http.listening import listening

_PAGES_KEPT = 32
_SCRIPT_HASH = b64encode(hashlib.sha256(render.SCRIPT.encode()).digest()).decode()
_HEADERS = {
    "Content-Security-Policy": f"default-src 'none'; script-src 'sha256-{_SCRIPT_HASH}'; style-src 'unsafe-inline'; "
    "connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Site:
    """Its owner keeps `statuses` and `is_stale` up to date."""

    def __init__(self) -> None:
        self.statuses: Statuses = {}
        self.is_stale = False
        self.was_viewed = False
        self.farewell = ""  # with which an open page stops asking, since the server is about to end
        self._pages: dict[str, tuple[Status, asyncio.Future[str]]] = {}  # the latest to be asked for last

    @asynccontextmanager
    async def serving(self, host: str, port: int, only_localhost: bool = False) -> AsyncIterator[str]:
        """Gives the address to open."""
        guards = [_only_loopback_names] if only_localhost or _is_loopback(host) else []
        app = web.Application(middlewares=[*guards, self._with_state])
        routes = {"/": self._list, "/experiment": self._experiment, "/report": self._report, "/healthz": _healthz}
        app.add_routes(web.get(path, handler) for path, handler in routes.items())
        async with listening(app, host, port):
            yield f"{URL.build(scheme='http', host='127.0.0.1' if host in ('0.0.0.0', '') else host, port=port)}/"

    @web.middleware
    async def _with_state(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
        """The state is read when the status is: a farewell that comes while a page is drawn is for a later page."""
        self.was_viewed = True
        state = {"Halfwidth-Stale": "1"} if self.is_stale else {}
        state |= {"Halfwidth-Farewell": quote(self.farewell, errors="replace")} if self.farewell else {}
        response = await handler(request)
        response.headers.update(state)
        return response

    async def _list(self, request: web.Request) -> web.Response:
        page = 1
        with suppress(ValueError):
            page = int(request.query.get("page", "1"))
        return _html(render.list_page(self.statuses, request.query.get("q", "").strip(), page))

    async def _experiment(self, request: web.Request) -> web.Response:
        name = request.query.get("id", "")
        if (status := self.statuses.get(name)) is None:
            return self._without_status(name)
        # Every viewer asks each second, and a status is drawn once for all.
        drawn, page = self._pages.pop(name, (None, None))
        if page is None or drawn is not status:
            page = asyncio.ensure_future(asyncio.to_thread(_drawn, status, "live"))
        self._pages[name] = status, page
        if len(self._pages) > _PAGES_KEPT:
            del self._pages[next(iter(self._pages))]
        return _html(await asyncio.shield(page))

    async def _report(self, request: web.Request) -> web.Response:
        name = request.query.get("id", "")
        if (status := self.statuses.get(name)) is None:
            return self._without_status(name)
        response = _html(await asyncio.to_thread(_drawn, status, "report"))
        response.headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{quote(name, safe='')}.html"
        return response

    def _without_status(self, name: str) -> web.Response:
        if name in self.statuses:
            return _html(render.notice_page(name, "It is defined, and no worker has taken it up yet."))
        return _html(render.notice_page("Not found", f"There is no experiment {quoted(name)}."), 404)


def _html(page: str, status: int = 200) -> web.Response:
    body = page.encode(errors="replace")
    return web.Response(body=body, status=status, content_type="text/html", charset="utf-8", headers=_HEADERS)


def _drawn(status: Status, kind: render.Kind) -> str:
    try:
        return render.experiment_page(status, kind)
    except InputError as error:  # as from a worker of a later release
        return render.notice_page(status.experiment_id, f"This release can't read its definition: {error}")


async def _healthz(_: web.Request) -> web.Response:
    return web.Response(text="ok\n")


@web.middleware
async def _only_loopback_names(request: web.Request, handler: _Handler) -> web.StreamResponse:
    """Or any web page could read the results, by pointing a name of its own at 127.0.0.1."""
    with suppress(ValueError):
        if _is_loopback(URL(f"//{request.host}").host or ""):
            return await handler(request)
    raise web.HTTPForbidden(text="This page answers only to localhost; see --host and --only-localhost.\n")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
