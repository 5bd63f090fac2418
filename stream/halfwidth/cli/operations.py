"""The commands for those who run halfwidth: `topics` and `notify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from halfwidth.cli import access, options
from halfwidth.cli.logs import log_options, start_logging
from halfwidth.cli.options import Duration, option
from halfwidth.model import times
from halfwidth.model.errors import InputError

if TYPE_CHECKING:
    from halfwidth.runtime.cluster.client import Client


@click.command(cls=options.Command)
@option("--create", is_flag=True, help="Create those that are missing, and check the others.")
@options.partitions
@options.replication
@access.cluster(*options.PUBLIC_TOPICS)
@options.as_json
def topics(create: bool, partitions: int | None, replication: int | None, client: "Client", as_json: bool) -> None:
    """List or create the topics that a worker needs.

    Without --create, it prints the commands that an administrator would run.
    """
    import asyncio

    from halfwidth.cli.views import print_json
    from halfwidth.runtime.cluster.topics import DEFAULT_PARTITIONS, ROLES, Layout, new_topics

    if create:
        counts = asyncio.run(client.create_topics(Layout(partitions, replication)))
        if as_json:
            print_json([{"topic": name, "partitions": count} for name, count in counts.items()])
        else:
            click.echo("\n".join(f"{name}: ready; partitions: {count}" for name, count in counts.items()))
        return
    needed = new_topics(client.topics, ROLES, partitions or DEFAULT_PARTITIONS, replication or 3)
    if as_json:
        keys = "topic", "partitions", "replication", "config"
        print_json(
            [
                dict(zip(keys, (t.name, t.num_partitions, t.replication_factor, t.topic_configs), strict=True))
                for t in needed
            ]
        )
        return
    for each in needed:
        settings = "".join(f" --config {key}={value}" for key, value in each.topic_configs.items())
        click.echo(
            f"kafka-topics.sh --bootstrap-server '{','.join(client.connection.servers)}' --create --if-not-exists "
            f"--topic={each.name} --partitions {each.num_partitions} "
            f"--replication-factor {each.replication_factor}{settings}"
        )


@click.command(cls=options.Command)
@option("--url", help="The receiver. If it is a secret, as Slack's is, use the variable or --url-file.")
@option("--url-file", type=options.FILE, help="Holds the receiver's URL.")
@option("--format", "style", default="json", type=click.Choice(["json", "slack"]), help="slack posts the summary.")
@access.secret_option("signing-secret", "the key that signs each request")
@option("--timeout", default="10s", type=Duration(), help="How long to wait for each answer.")
@option("--group", help="The consumer group; each receiver needs its own.  [default: PREFIX.notify]")
@access.cluster("stops", "alerts")
@log_options
def notify(
    url: str | None,
    url_file: Path | None,
    style: Literal["json", "slack"],
    signing_secret_file: Path | None,
    timeout: int,
    group: str | None,
    client: "Client",
    log_level: str,
    log_format: str,
) -> None:
    """Post every stop event and alert to a webhook, at least once."""
    import asyncio

    from halfwidth.runtime.http.notifier import notify as run
    from halfwidth.runtime.http.webhook import Webhook

    if not (url := access.secret("url", url_file) if url_file else url) or not timeout:
        raise InputError("give the receiver with --url or --url-file, and a --timeout above 0")
    webhook = Webhook(url, style, access.secret("signing-secret", signing_secret_file), timeout / times.SECOND)
    start_logging(log_level, log_format)
    names = client.topics
    asyncio.run(run(client.connection, [names["stops"], names["alerts"]], group or f"{names.prefix}.notify", webhook))


COMMANDS = [topics, notify]
