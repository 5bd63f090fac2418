"""`halfwidth ui` and `halfwidth report`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from halfwidth.cli import access, options
from halfwidth.cli.options import PORT, option
from halfwidth.model.errors import UnavailableError

if TYPE_CHECKING:
    from halfwidth.runtime.cluster.client import Client

_cluster = access.cluster("experiments", "status")


@click.command(cls=options.Command)
@option("--host", default="127.0.0.1", help="Where to listen. The page has no login, so take care with any other.")
@option("--port", default=9465, type=PORT, help="The page's port.")
@option("--only-localhost", is_flag=True, help="Answer to no other name, whatever --host is, as in a container.")
@_cluster
def ui(host: str, port: int, only_localhost: bool, client: "Client") -> None:
    """Serve a live, read-only page of every experiment."""
    import asyncio

    asyncio.run(_serve(client, host, port, only_localhost))


async def _serve(client: "Client", host: str, port: int, only_localhost: bool) -> None:
    from halfwidth.cli.status import follow, select
    from halfwidth.runtime.http.site import Site

    site, first = Site(), await client.catalog()
    site.statuses = select(first, None)
    async with site.serving(host, port, only_localhost) as address:
        click.echo(f"The page is at {address}. Ctrl-C stops it.")
        async for catalog, in_touch in follow(client, first):
            site.statuses, site.is_stale = select(catalog, None), not in_touch


@click.command(cls=options.Command)
@click.argument("experiment_id", metavar="ID")
@option("--output", required=True, type=options.FILE, callback=options.page, help="The .html file to write.")
@_cluster
def report(experiment_id: str, output: Path, client: "Client") -> None:
    """Write an experiment's page as one file, to mail or print.

    Before the stop it shows the progress, and keeps the result sealed.
    """
    import asyncio

    from halfwidth.cli.status import select
    from halfwidth.pages.render import write_report

    if (status := select(asyncio.run(client.catalog()), experiment_id)[experiment_id]) is None:
        raise UnavailableError(f"no worker has taken up {experiment_id} yet, so there is nothing to report")
    write_report(output, status)
    click.echo(f"Wrote {output}")


COMMANDS = [ui, report]
