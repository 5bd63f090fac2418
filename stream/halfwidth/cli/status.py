"""`halfwidth status`, once or as a live view."""

import asyncio
from collections.abc import AsyncIterator

import click
import msgspec
from rich.live import Live

from halfwidth.cli import views
from halfwidth.model.errors import UnavailableError
from halfwidth.pages.overview import Statuses
from halfwidth.runtime.cluster.catalog import Catalog
from halfwidth.runtime.cluster.client import Client


async def show(client: Client, name: str | None, watch: bool, as_json: bool) -> None:
    catalog = await client.catalog()
    if not watch:
        found = select(catalog, name)
        if as_json:
            views.print_json(_listed(found, name))
        else:
            views.console.print(views.of_statuses(found, in_detail=name is not None))
    elif as_json or not views.console.is_terminal:
        async for found in _changes(client, catalog, name):
            if as_json:
                click.echo(msgspec.json.encode(_listed(found, name)))
            else:
                views.console.print(views.of_statuses(found, in_detail=name is not None), "")
    else:
        with Live(console=views.console, auto_refresh=False) as live:
            async for found in _changes(client, catalog, name):
                live.update(views.of_statuses(found, in_detail=name is not None), refresh=True)


async def _changes(client: Client, first: Catalog, name: str | None) -> AsyncIterator[Statuses]:
    shown = None
    async for catalog, _ in follow(client, first):
        if (found := select(catalog, name)) != shown:
            yield (shown := found)
        if name and (status := found[name]) and status.stop:
            return


async def follow(client: Client, catalog: Catalog) -> AsyncIterator[tuple[Catalog, bool]]:
    """The catalog each second, with whether Kafka could be read for it."""
    yield catalog, True
    known, has_told = catalog, False
    while True:
        has_read = False
        try:
            async with client.watching() as update:
                while True:
                    await asyncio.sleep(1)
                    catalog, has_read, has_told = await update(known), True, False
                    yield catalog, True
        except UnavailableError as error:
            known = Catalog()  # as it may have been left half updated
            if has_read:  # a broker may close a connection that has lasted, so one failure says nothing yet
                continue
            if not has_told:
                views.errors.print(views.plain(f"{error}; trying again"))
        has_told = True
        yield catalog, False
        await asyncio.sleep(1)


def select(catalog: Catalog, name: str | None) -> Statuses:
    if name is not None:
        catalog.require(name)
    return {each: catalog.statuses.get(each) for each in ([name] if name else catalog.ids)}


def _listed(found: Statuses, name: str | None) -> object:
    listed = [status or {"experiment_id": each, "state": "pending"} for each, status in found.items()]
    return listed[0] if name else listed
