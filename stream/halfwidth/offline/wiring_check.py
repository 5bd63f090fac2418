"""Replays a sample to see how an experiment is wired. It tells nothing of the effect."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

import pyarrow.compute as pc
from msgspec import Struct

from halfwidth.model import times
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import MAY_BE_ADVICE, AlertKind, Tallies
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.event_replay import EventReplay
from halfwidth.offline.files.streams import OnProgress
from halfwidth.offline.selection import Selected, Selection
from halfwidth.stages.monitor.summary import of_definition

_KEPT = {"name", "event", "aggregate", "window", "delay", "grace", "denominator", "after", "cap", "floor", "baseline"}
_OF_VALUES = ("heavy_tail", "units_waiting", "missing_outcomes")  # which a sample can't speak to
_OF_WHOLE_WINDOWS: tuple[AlertKind, ...] = ("outcomes_silent", "unexpected_mean")  # which a sample's ends would fake


class Wiring(Struct):
    experiment_id: str
    enrolled: dict[str, int]  # by variant
    tallies: Tallies
    warnings: dict[AlertKind, str]
    advice: dict[AlertKind, str]
    unmatched_filters: list[str]
    notes: list[str]  # on the definition


@dataclass
class Cuts:
    """Finds the time that all parts of a sample cover. One has the latest records of a topic, or a file's first."""

    lack_start: Collection[str] = ()
    lack_end: Collection[str] = ()
    _firsts: dict[str, int] = field(default_factory=dict)
    _lasts: dict[str, int] = field(default_factory=dict)

    def note(self, part: Selected) -> Selected:
        name, firsts = part.origin.name, (pc.min(table["time"]).as_py() for table in part.tables)
        if name in self.lack_start and (first := min(filter(None, firsts), default=None)):
            self._firsts[name] = min(first, self._firsts.get(name, first))
        if name in self.lack_end and part.last > 0:
            self._lasts[name] = max(part.last, self._lasts.get(name, 0))
        return part

    @property
    def since(self) -> int:
        return max(self._firsts.values(), default=0)

    @property
    def until(self) -> int:
        return min(self._lasts.values(), default=times.NEVER)


def check_wiring(
    experiment: Experiment,
    read: Callable[[Selection], Iterable[Selected]],
    unmatched_filters: list[str],
    on_progress: OnProgress,
    cuts: Cuts,
) -> Wiring:
    with EventLog(Selection(_endless(experiment))) as log:
        log.add(map(cuts.note, read(log.selection)))
        log.assignments.undated_at = log.outcomes.undated_at = times.now()  # as if they were sent now
        status = EventReplay(log).run(on_progress)
        log.experiment = log.experiment.model_copy(update={"starts_at": max(cuts.since, experiment.starts_at or 0)})
        whole = EventReplay(log, until=min(cuts.until, max(log.last, 0)), blind=True).run()
    for ours, theirs in (status.warnings, whole.warnings), (status.advice, whole.advice):
        for kind in _OF_WHOLE_WINDOWS:
            ours.pop(kind, None)
            ours |= {kind: theirs[kind]} if kind in theirs else {}
    status.tallies.missing_values, status.tallies.windows_past_data = {}, 0
    return Wiring(
        experiment.id,
        {variant.name: variant.enrolled for variant in status.variants},
        status.tallies,
        {kind: text for kind, text in status.warnings.items() if kind not in _OF_VALUES},
        {kind: text for kind, text in status.advice.items() if kind in MAY_BE_ADVICE},
        unmatched_filters,
        list(of_definition(experiment)),
    )


def _endless(experiment: Experiment) -> Experiment:
    """The same events and windows under a rule that is never met, so that the whole sample is read."""
    metrics = [
        metric.model_dump(mode="json", include=_KEPT, exclude_defaults=True)
        | {"role": "primary" if metric.role == "primary" else "secondary"}
        for metric in experiment.metrics
    ]
    limits = dict.fromkeys(("deadline", "max_units", "max_forecast_units", "on_mismatch", "on_harm"))
    design = {"rule": "fixed_width", "half_width": 1, "min_units": 10**15}
    return experiment.replace(metrics=metrics, design=design, **limits)
