"""The Faust app: its topics, two tables and three agents."""

from functools import partial
from typing import Any

from aiokafka import TopicPartition

from halfwidth.runtime.internals import faust_store
from halfwidth.runtime.internals.faust_driver import BatchingApp
from halfwidth.runtime.worker.context import Settings
from halfwidth.runtime.worker.pacing import Pacing
from halfwidth.runtime.worker.task import TaskSpec
from halfwidth.runtime.worker.tasks import Tasks
from halfwidth.stages.ingest.framing import Schemas
from halfwidth.stages.ingest.ingest import DefinitionIngest, EventIngest
from halfwidth.stages.ingest.mapped import MappedReader, readers_for
from halfwidth.stages.stage import Log, Stage, Store
from halfwidth.stages.upgrade.assembly import join_stage, monitor_stage

_INGEST_BYTES, _JOIN_BYTES = 9 << 20, 8 << 20  # that a step reads


def topology(tasks: Tasks) -> BatchingApp:
    settings, specs = tasks.context.settings, _Specs(tasks)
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


class _Specs:
    def __init__(self, tasks: Tasks) -> None:
        self._context, self._backlog_process, settings = tasks.context, tasks.backlog_process, tasks.context.settings
        self._pacing = Pacing(tasks.ticker, tasks.counts_on_arrival)
        topics, schemas = settings.topics, settings.registry.schemas if settings.registry else Schemas()
        self._readers = readers_for(topics["assignments"], topics["outcomes"], settings.sources, schemas)

    def ingest(self, source: TopicPartition) -> TaskSpec:
        place, registry = self._context.place(source), self._context.settings.registry
        if (reader := self._readers.get(source.topic)) is None:
            return TaskSpec("ingest", source, partial(DefinitionIngest, place))
        prepare = (
            partial(registry.wait_for, reader.source.topic) if registry and isinstance(reader, MappedReader) else None
        )
        return TaskSpec(
            "ingest",
            source,
            partial(EventIngest, place, reader),
            round_bytes=_INGEST_BYTES,
            pace=partial(self._pacing.ingest, source),
            on_commit=self._pacing.note_ingest_commit,
            elsewhere=None if prepare else partial(self._backlog_process.step, place),  # which knows no schemas
            prepare=prepare,
        )

    def join(self, table: Any, source: TopicPartition) -> TaskSpec:
        make = partial(
            join_stage, log=(log := Log()), place=self._context.place(source), hold=self._context.settings.hold
        )
        return TaskSpec("join", source, make, table, _JOIN_BYTES, log, partial(self._pacing.downstream, 5))

    def monitor(self, table: Any, source: TopicPartition) -> TaskSpec:
        def make(store: Store) -> Stage:
            # Adding a partition brings a rebalance, and so a new monitor that asks again.
            topics = [self._context.settings.topics["units"], *self._readers]
            in_order = all(table.app.consumer.topic_partitions(topic) == 1 for topic in topics)
            return monitor_stage(store, self._context.place(source), in_order)

        return TaskSpec("monitor", source, make, table, pace=partial(self._pacing.downstream, 1))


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
