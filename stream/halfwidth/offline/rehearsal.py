"""Pretends that an experiment was launched in past traffic, to learn how long it takes and what would shorten it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, partial, reduce
from math import ceil, inf, log
from statistics import median, median_high
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Metric
from halfwidth.model.times import DAY, HOUR, NEVER, SECOND, format_duration, format_time, to_datetime
from halfwidth.offline.evaluated import encoded
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.event_replay import EventReplay, require
from halfwidth.offline.pilot import baselines_of
from halfwidth.offline.selection import Kind
from halfwidth.offline.traffic import A_MONDAY
from halfwidth.stages.closed_windows import tie_breaks
from halfwidth.stages.evaluator import NONE
from halfwidth.stages.monitor.outlook import Outlook
from halfwidth.stats import strays
from halfwidth.stats.arrays import Floats
from halfwidth.stats.readout import pacing
from halfwidth.stats.rule import Reason
from halfwidth.stats.sample import Sample

OUT_OF_REACH = 730  # days

_WEEK = 7 * DAY
_LAUNCHES, _ROOM = 5, 1.25  # times the first launch's length, which the last one has before the data ends
_LOOKBACKS = 28 * DAY, 91 * DAY  # what a worker's log has by default, and a quarter of a year
_FURTHER_WEEKS = *range(9), 13, 26, 52
_CAPPED = 0.99


class Launch(Struct):
    """One pretended launch. Its figures are None if the data ends before the stop."""

    launch: datetime
    reason: Reason | None
    units: int | None = None
    enrolment_days: float | None = None
    days: float | None = None  # until the result


class Week(Struct):
    enrolment_days: float
    units: int
    half_width: float | None


class Shortfall(Struct):
    """Where the data ends first. Its first week is measured, and the rest follows the slowing of new units."""

    launch: datetime
    metric: str  # that is furthest from its target
    is_rate: bool
    target_half_width: float | None
    units_needed: int | None
    enrolment_days: float | None
    out_of_reach: bool
    weeks: list[Week]


class Saving(Struct):
    """What a change to the primary metrics would give."""

    key: str
    values: dict[str, str | float]  # by metric
    units_saved: float | None  # as a share; where the rule was not met, of the units that it seems to need
    units: int | None
    days: float | None
    mean_changes: dict[str, float]  # by a cap, as a share of the mean


class Rehearsed(Struct):
    """The medians over its launches, and their ranges."""

    units: int | None
    enrolment_days: float | None
    days: float | None
    ranges: dict[str, tuple[float, float]]  # of the launches that stopped
    launches: list[Launch]
    shortfall: Shortfall | None
    savings: list[Saving]
    baselines: dict[str, Any]  # by metric, as a definition gives them


def to_read(experiment: Experiment, enrol_on: str) -> Experiment:
    """A definition that reads every outcome that a rehearsal needs, whatever its date."""
    keys: dict[str, Any] = _keys(experiment) | {"phases": [], "starts_at": None}
    if enrol_on not in experiment.events:
        first = keys["metrics"][0]
        step = {"event": experiment.measures[0].event, "aggregate": "count", "after": [enrol_on]}
        reader = step | {"window": first.get("window")} if experiment.windows else {"event": enrol_on}
        keys["metrics"].append(reader | {"name": f"({enrol_on})", "role": "secondary"})
    return Experiment.parse(keys)


def _keys(experiment: Experiment) -> dict[str, Any]:
    """Less what only real assignments or dates can give, and what would stop it by chance."""
    keys = experiment.model_dump(mode="json", exclude_defaults=True)
    keys |= dict.fromkeys(["deadline", "max_forecast_units", "on_mismatch", "on_harm", "segments"])
    for metric in keys["metrics"]:
        metric |= {"baseline": None, "covariate": None}
        if metric.get("role") == "guardrail" and not (experiment.design.wait_for_guardrails and "margin" in metric):
            metric |= {"role": "secondary", "margin": None}
    return keys


@dataclass
class _Trial:
    launch: Launch
    outlook: Outlook
    shortfall: Shortfall | None
    samples: list[Sample]  # by metric, of all variants together
    values: Floats  # of the counted units, before any cap

    @property
    def needed(self) -> float | None:
        if self.launch.reason not in (None, "max_units"):
            return self.launch.units
        return self.outlook.measured.units if self.outlook.measured else None


@dataclass
class Rehearsal:
    experiment: Experiment
    log: EventLog  # which `to_read` has filled
    enrol_on: str
    real_launch: int | None  # from which the phases are dated
    notes: list[str] = field(default_factory=list)

    def run(self, launch: int | None) -> Rehearsed:
        require(self.log, "outcome", list(self.log.experiment.events), list(self.log.outcomes.names))
        if undated := self.log.outcomes.first_undated:
            raise InputError(f"an outcome of the unit {quoted(undated)} has no timestamp, which a rehearsal needs")
        first, last = self._span
        if launch is not None and not first - DAY < launch < last:
            raise InputError(f"--launch: the outcomes reach from {format_time(first)} to {format_time(last)}")
        starts = self._launches() if launch is None else [launch]
        trials = [self._try(each) for each in starts]
        launches, history = [each.launch for each in trials], starts[len(starts) // 2] - first
        figures = {key: [getattr(each, key) for each in launches] for key in ("units", "enrolment_days", "days")}
        ranges = {key: (min(own), max(own)) for key, each in figures.items() if (own := [*filter(None, each)])}
        units, enrolment_days, days = map(_median, figures.values())
        shortfall = None if units else next(each.shortfall for each in trials if each.shortfall)
        savings = [self._saving(starts, trials, *each) for each in self._changes(trials, history)]
        savings = [each for each in savings if each.units_saved is not None]
        baselines = baselines_of(self.experiment, [each.samples for each in trials], self.notes)
        return Rehearsed(units, enrolment_days, days, ranges, launches, shortfall, savings, baselines)

    @cached_property
    def _span(self) -> tuple[int, int]:
        """Of the outcomes, but for strays."""
        parts = (each.filter(pc.equal(each["kind"], Kind.outcome))["time"].to_numpy() for each in self.log.parts())
        times = np.sort(np.concatenate(list(parts)))
        ranks = np.arange(len(times))
        times = times[strays.launch(times, ranks, len(times), int(times[-1])) :][::-1]
        return int(times[-1]), int(times[strays.launch(-times, ranks[: len(times)], len(times), -int(times[-1]))])

    def _launches(self) -> list[int]:
        """Each has some history before it and enough data after it. In enough weeks, it has the real one's weekday."""
        first, last = self._span
        step = next((each for each in (_WEEK, DAY, HOUR) if 6 * each <= last - first), SECOND)
        first += ((self.real_launch or A_MONDAY) - first) % step
        if (days := self._try(first).launch.days) is None:
            return [first]
        room = max(last - first - _ROOM * days * DAY, 0)
        history = min(max(self.experiment.reach, _LOOKBACKS[-1]), room / 2)
        return sorted({first + int(each // step) * step for each in np.linspace(history, room, _LAUNCHES)})

    def _try(self, launch: int, key: str = "", values: dict[str, Any] | None = None) -> _Trial:
        """With that key of some metrics changed."""
        keys, last = _keys(self.experiment), self._span[1]
        for metric in keys["metrics"]:
            metric |= {key: values[metric["name"]]} if values and metric["name"] in values else {}
        for phase, own in zip(keys.get("phases", ()), self.experiment.phases, strict=True):
            phase["from"] = format_time(own.start + launch - (self.real_launch or launch))
        self.log.experiment = experiment = Experiment.parse(keys | {"starts_at": format_time(launch)})
        self.log.rewrite = partial(self._with_assignments, experiment, launch)
        (replay := EventReplay(self.log, until=last)).count()
        tracker, counted = replay.tracker, replay.tracker.progress.counted_starts
        outlook = Outlook(tracker, tracker.read_out(False), last, hidden=False)
        samples = [reduce(Sample.merge, (e for own in by for e in own)) for by in tracker.progress.analysis.samples]
        rows = np.concatenate([part.values[part.starts <= counted.last] for part in replay.parts()])
        if tracker.reason is None:
            return _Trial(Launch(to_datetime(launch), None), outlook, _shortfall(replay, outlook), samples, rows)
        enrolling = counted.last - launch
        if experiment.cycle and tracker.reason != "max_units":
            enrolling += experiment.cycle - enrolling % experiment.cycle
        days = _days(enrolling), _days(max(enrolling + experiment.counts_after, replay.as_of.time - launch))
        return _Trial(Launch(to_datetime(launch), tracker.reason, tracker.n, *days), outlook, None, samples, rows)

    def _with_assignments(self, experiment: Experiment, launch: int, part: Any) -> Any:
        """A unit is assigned at its first enrolling outcome. Unless that is the trigger, it is moved to just before."""
        part = part.filter(pc.equal(part["kind"], Kind.outcome))
        (ids, units), times = encoded(part["unit"]), part["time"].to_numpy()
        enrols = pc.equal(part["name"], self.enrol_on).to_numpy() & (times >= launch) & (units != NONE)
        starts = np.full(len(ids) + 1, NEVER)
        np.minimum.at(starts, units[enrols], times[enrols])
        moved = pa.array(times - (enrols & (times == starts[units]) & (experiment.trigger != self.enrol_on)))
        is_read = pc.is_in(part["name"], pa.array(list(experiment.events))).to_numpy() & (starts[units] < NEVER)
        outcomes = part.set_column(part.column_names.index("time"), "time", moved).filter(is_read)
        ids, starts = ids.filter(pa.array(starts[:-1] < NEVER)), starts[starts < NEVER]
        chances = tie_breaks(f"{experiment.id}\t{launch}", ids.cast(pa.binary()).to_pylist()) / 2**64
        bounds = np.cumsum(experiment.allocation.shares, axis=1)[experiment.allocation.phases_of(starts)]
        variants = pa.array(experiment.variant_names).take((chances[:, None] >= bounds[:, :-1]).sum(axis=1))
        assignments = self.log.selection.table(Kind.assignment, {"unit": ids, "name": variants, "time": starts})
        assignments = assignments.append_column("position", pa.array(np.zeros(len(starts), np.int64)))
        return pa.concat_tables([assignments, outcomes], promote_options="permissive")

    def _changes(self, trials: list[_Trial], history: int) -> Iterator[tuple[str, dict[str, Any], dict[str, float]]]:
        """Each key that may shorten it, with its values and how far they move the means, by metric."""
        experiment = self.experiment
        if experiment.design.reads_the_estimate:  # which, with no effect, takes all its units
            return
        adjustable = [each.name for each in experiment.primaries if _may_look_back(experiment, each)]
        for length in sorted({min(each, history // DAY * DAY) for each in _LOOKBACKS}) if adjustable else ():
            if length > 0:
                yield "lookback", dict.fromkeys(adjustable, format_duration(length)), {}
        caps, changes = {}, {}
        for metric in (each for each in experiment.primaries if each.aggregate != "any" and not each.quantile):
            values = np.concatenate([each.values[:, experiment.metrics.index(metric)] for each in trials])
            values = np.clip(values[~np.isnan(values)], *metric.limits)
            cap = float(f"{np.quantile(values[values != 0], _CAPPED):.3g}") if values.any() else inf
            if metric.limits[0] < cap < values.max(initial=-inf) and values.mean():
                caps[metric.name] = cap
                changes[metric.name] = float((np.minimum(values, cap).mean() - values.mean()) / abs(values.mean()))
        if caps:
            yield "cap", caps, changes

    def _saving(
        self, starts: list[int], before: list[_Trial], key: str, values: dict[str, Any], changes: dict[str, float]
    ) -> Saving:
        after = [self._try(each, key, values) for each in starts]
        shares = [1 - b.needed / a.needed for a, b in zip(before, after, strict=True) if a.needed and b.needed]
        units, days = (_median([getattr(each.launch, name) for each in after]) for name in ("units", "days"))
        return Saving(key, values, round(median(shares), 3) if shares else None, units, days, changes)


def _may_look_back(experiment: Experiment, metric: Metric) -> bool:
    is_adjusted = metric.lookback or metric.covariate or metric.denominator or metric.quantile
    return bool(experiment.windows) and metric.delay >= 0 and not (is_adjusted or experiment.design.as_published)


def _shortfall(replay: EventReplay, outlook: Outlook) -> Shortfall:
    tracker, launch = replay.tracker, replay.log.experiment.starts_at or 0
    if not (tracker.n and (enrolment := outlook.enrolment)):
        raise InputError(
            f"no unit that enrols from {format_time(launch)} on has a value by {format_time(replay.until)}, "
            "where the outcomes end; give more data, or an earlier --launch"
        )
    readouts = pacing(tracker.read_out(False))
    worst = max(readouts, key=lambda each: (each.half_width or inf) / (each.target_half_width or 1))
    width, target, each = worst.half_width, worst.target_half_width, tracker.progress.counted / tracker.n
    needed = ceil(outlook.measured.units) if outlook.measured else None
    # A cautious mode's margin shrinks too, so its half-width falls a little faster than the square root.
    is_short = width and target and needed and width > target and needed > tracker.n
    power = log(width / target) / log(needed / tracker.n) if is_short and width and target and needed else 0.5
    weeks, reached = list[Week](), tracker.progress.counted_starts.last
    for time in (
        reached + week * _WEEK for week in _FURTHER_WEEKS if week * _WEEK <= 4 * (reached - launch) or week < 2
    ):
        units = max(int(enrolment.units_by(time) / each), tracker.n) if weeks else tracker.n
        weeks.append(Week(_days(time - launch), units, width and width * (tracker.n / units) ** power))
    days = (enrolment.time_of(needed * each) - launch) / DAY if needed else None
    is_far = days is not None and days > OUT_OF_REACH
    name, days = tracker.experiment.metrics[worst.pair.metric].name, None if is_far or not days else round(days, 1)
    return Shortfall(to_datetime(launch), name, worst.is_rate, target, needed, days, is_far, weeks)


def _days(length: float) -> float:
    return round(length / DAY, 2) or length / DAY


def _median(figures: Sequence[Any]) -> Any:
    """None stands for more than the data could show."""
    return None if (middle := median_high(inf if each is None else each for each in figures)) == inf else middle
