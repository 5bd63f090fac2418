"""The Faust app: its topics, two tables and three agents."""

from functools import partial
from typing import Any

from halfwidth.runtime.internals import faust_store
from halfwidth.runtime.internals.faust_driver import BatchingApp
from halfwidth.runtime.worker.context import Settings
from halfwidth.runtime.worker.specs import Specs
from halfwidth.runtime.worker.tasks import Tasks


def topology(tasks: Tasks) -> BatchingApp:
    settings, specs = tasks.context.settings, Specs(tasks.context, tasks.ticker, tasks.backlog_process)
    topics, app = settings.topics, _app(settings)

    inputs = app.fetched_topic(*settings.inputs)  # definitions, assignments, outcomes and the sources
    units = app.fetched_topic(topics["units"])  # events, by unit
    observations = app.fetched_topic(topics["observations"])  # values, by experiment

    join_table = app.bytes_table("join", topics["join-changelog"])  # enrolments, open windows and held events
    monitor_table = app.bytes_table("monitor", topics["monitor-changelog"])  # definitions, moments and waiting values

    async def ingest(stream: Any) -> None:
        """Checks events and sends them to `units`, and definitions to `observations`."""
        await tasks.serve(stream, inputs.topics, specs.ingest)

    async def join(stream: Any) -> None:
        """Turns each unit's events into its values, and sends them to `observations`."""
        await tasks.serve(stream, units.topics, partial(specs.join, join_table))

    async def monitor(stream: Any) -> None:
        """Checks the rule after every value, and publishes stops, alerts and statuses."""
        await tasks.serve(stream, observations.topics, partial(specs.monitor, monitor_table))

    for topic, agent in (inputs, ingest), (units, join), (observations, monitor):
        app.agent(topic, name=agent.__name__)(agent)
    app.on_partitions_assigned.connect(tasks.assign)
    app.on_partitions_revoked.connect(tasks.close)
    return app


def _app(settings: Settings) -> BatchingApp:
    session_ms = settings.session_timeout // 1000
    options = settings.connection.options(
        client_id=settings.worker_id,  # partitions are dealt out in this order, so a worker finds its stores again
        session_timeout_ms=session_ms,
        heartbeat_interval_ms=min(session_ms // 3, 2000),
        rebalance_timeout_ms=session_ms + 10_000,
        request_timeout_ms=session_ms + 15_000,
        max_poll_interval_ms=2**31 - 1,
        metadata_max_age_ms=5000,  # how soon added partitions are noticed
        max_partition_fetch_bytes=1_600_000,
        fetch_max_wait_ms=250,
    )
    return BatchingApp(settings.topics.prefix, options, store=faust_store.URL, datadir=settings.data_dir)
