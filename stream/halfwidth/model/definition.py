"""An experiment's keys, and what follows from them. docs/definition.md describes each key."""

from functools import cached_property
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from halfwidth.model.design_section import DesignSection
from halfwidth.model.exclusions import Exclusions
from halfwidth.model.fields import Duration, Name, PositiveCount, Section, Time
from halfwidth.model.ids import UNIT_ID
from halfwidth.model.metric import Measure, Metric, Names
from halfwidth.model.times import NEVER, format_duration
from halfwidth.model.windows import LEAST_GRACE, Closing, Window, closings_of
from halfwidth.stats.design import Limits
from halfwidth.stats.phases import Allocation

MAX_VARIANTS = 32
MAX_METRICS = 32
MAX_PHASES = 15  # after the first

_Shares = dict[Name, Annotated[float, Field(ge=0, le=1e9)]]


class Phase(Section):
    """Other shares, for the units that start from this time on. A variant that it leaves out has none."""

    start: Time = Field(alias="from")
    variants: Annotated[_Shares, Field(max_length=MAX_VARIANTS)]


class Definition(Section):
    """Each key is checked by itself. An `Experiment` is one whose keys also fit together."""

    lookback_version: ClassVar[int] = 2  # how a lookback becomes a covariate

    id: Name
    variants: Annotated[_Shares, Field(min_length=2, max_length=MAX_VARIANTS)]
    metrics: Annotated[list[Metric], Field(min_length=1, max_length=MAX_METRICS)]
    design: DesignSection
    control: Name | None = None
    assigned_as: Name | None = None
    unit: Name | None = None
    trigger: Name | None = None
    segments: Annotated[Names, Field(max_length=5)] = Field([])
    window: Duration | None = None
    grace: Duration | None = None
    cycle: Duration | None = None
    phases: Annotated[list[Phase], Field(max_length=MAX_PHASES)] = Field(default_factory=list)
    exclude: Exclusions = Exclusions()
    starts_at: Time | None = None
    deadline: Time | None = None
    max_units: PositiveCount | None = None
    max_forecast_units: PositiveCount | None = None
    on_mismatch: Literal["alert", "stop"] = "alert"
    on_harm: Literal["stop", "retire"] = "stop"
    blind: bool = True
    labels: Annotated[dict[Name, Name], Field(max_length=32)] = Field(default_factory=dict)

    @property
    def label(self) -> str:
        """The `experiment_id` that its assignments carry."""
        return self.assigned_as or self.id

    @property
    def kind_of_id(self) -> str:
        return self.unit or UNIT_ID

    @cached_property
    def variant_names(self) -> list[str]:
        """The control, then the treatments as they are listed."""
        control = self.control or next(iter(self.variants))
        return [control, *(name for name in self.variants if name != control)]

    @cached_property
    def variant_indexes(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.variant_names)}

    @cached_property
    def shares(self) -> list[float]:
        """In the first phase."""
        return list(self.allocation.shares[0])

    @cached_property
    def allocation(self) -> Allocation:
        shares = (
            tuple(weights.get(name, 0) / sum(weights.values()) for name in self.variant_names)
            for weights in (self.variants, *(phase.variants for phase in self.phases))
        )
        return Allocation(tuple(shares), tuple(phase.start for phase in self.phases))

    @cached_property
    def treatments(self) -> list[int]:
        """Those that have a share in some phase, and so are compared."""
        return [variant for variant in range(1, len(self.variants)) if self.allocation.phases_with(variant)]

    @property
    def needs_times(self) -> bool:
        return bool(self.cycle or self.phases)

    @cached_property
    def measured(self) -> dict[str, Measure]:
        """By name: the metrics, then each denominator that is no metric itself, aggregated as its numerator is."""
        named = {metric.name: metric.measure for metric in self.metrics}
        for metric in self.metrics:
            if metric.denominator:
                named.setdefault(metric.denominator, Measure(metric.denominator, metric.measure.aggregate))
        return {name: each._replace(trigger=self.trigger) for name, each in named.items()}

    @cached_property
    def measures(self) -> list[Measure]:
        """A unit's row of values holds these, its covariates, its lookbacks, and a number by which to spread ties."""
        return list(self.measured.values())

    @cached_property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(metric.covariate for metric in self.metrics if metric.covariate))

    @cached_property
    def column_names(self) -> list[str]:
        """That row, by the names that it has in a table."""
        covariates = (f"covariates.{name}" if name in self.measured else name for name in self.covariates)
        return [*self.measured, *covariates, *(f"lookback.{each.name}" for each in self.metrics if each.lookback)]

    @cached_property
    def lookbacks(self) -> dict[int, tuple[int, int]]:
        """By a metric's place in that row: its lookback's place, and length."""
        lengths = [(place, metric.lookback) for place, metric in enumerate(self.metrics) if metric.lookback]
        first = len(self.measures) + len(self.covariates)
        return {place: (column, length) for column, (place, length) in enumerate(lengths, first)}

    def lookback_limits(self, metric: Metric) -> Limits:
        """A history that is longer than the window holds that much more."""
        window, (floor, cap) = self.window_of(metric), metric.limits
        factor = max(1, (metric.lookback or 0) / window.length) if window and self.lookback_version > 1 else 1
        return floor * factor, cap * factor

    @property
    def reach(self) -> int:
        """How long before a unit's start its outcomes may matter."""
        return max([0, *(length for _, length in self.lookbacks.values()), *(-each.delay for each in self.windows)])

    def grace_of(self, name: str) -> int:
        """The longest that any window waits for the outcomes of this name."""
        return max(self.windows[place].grace for place in self.events[name]) if self.windows else LEAST_GRACE

    @cached_property
    def spreads_ties(self) -> bool:
        return any(metric.resolution for metric in self.metrics)

    @cached_property
    def row_length(self) -> int:
        return len(self.column_names) + self.spreads_ties

    @cached_property
    def events(self) -> dict[str, list[int]]:
        """For each outcome `metric` that is read, the places in that row which read it."""
        places: dict[str, list[int]] = {}
        for place, measure in enumerate(self.measures):
            for event in measure.events:
                places.setdefault(event, []).append(place)
        return places

    @cached_property
    def watched_for(self) -> dict[str, int]:
        """For each outcome name, how long after a unit's start its last window ends."""
        ends = [int(window.end) for window in self.windows] or [NEVER] * len(self.measures)
        return {name: max(ends[place] for place in places) for name, places in self.events.items()}

    @cached_property
    def added_up(self) -> set[str]:
        """The outcome names of which a copy would change some value."""
        caps = {metric.name: metric.limits[1] for metric in self.metrics if metric.aggregate == "count"}
        measures = (each for name, each in self.measured.items() if caps.get(name, 2) > 1)
        return {each.event for each in measures if each.aggregate in ("count", "sum", "mean")}

    @property
    def primaries(self) -> list[Metric]:
        return [metric for metric in self.metrics if metric.role == "primary"]

    def metric(self, name: str) -> Metric:
        return next(each for each in self.metrics if each.name == name)

    def subject(self, name: str, is_adjusted: bool = True) -> str:
        """What a metric's figures are of, such as `revenue per orders (capped at 500)`."""
        metric = self.metric(name)
        subject, notes = name, metric.limits_in_words
        if metric.quantile:
            subject = f"the {metric.quantile:g} quantile of {name}"
        if metric.denominator:
            subject += f" per {metric.denominator}"
            listed = (each for each in self.metrics if each.name == metric.denominator)
            notes += [f"{each.name} {words}" for each in listed for words in each.limits_in_words]
        if is_adjusted and (metric.covariate or metric.lookback):
            notes.append(f"adjusted for {metric.covariate or f'the {format_duration(metric.lookback or 0)} before'}")
        return f"{subject} ({', '.join(notes)})" if notes else subject

    def targets(self, metric: Metric) -> tuple[float | None, float | None]:
        """A metric's half-width and effect."""
        return (
            metric.half_width or self.design.half_width,
            self.design.effect if metric.effect is None else metric.effect,
        )

    def window_of(self, metric: Metric) -> Window | None:
        length = metric.window or self.window
        return Window.of(metric.delay, length, self.grace if metric.grace is None else metric.grace) if length else None

    @cached_property
    def windows(self) -> list[Window]:
        """One for each of `measures`, or none at all. A denominator that is no metric has its numerator's."""
        named = {metric.name: self.window_of(metric) for metric in self.metrics}
        for metric in self.metrics:
            if metric.denominator:
                named.setdefault(metric.denominator, named[metric.name])
        windows = {name: window for name, window in named.items() if window}
        together = self._due_together if windows else set()
        due = max((windows[name].due for name in together), default=0)
        return [window.due_at(due) if name in together else window for name, window in windows.items()]

    @property
    def _due_together(self) -> set[str]:
        """A cycle checks whole units, so the primary values wait for each other, with all that shares their ratios."""
        names = {metric.name for metric in self.primaries} if self.cycle else set()
        ratios = [{metric.name, metric.denominator} for metric in self.metrics if metric.denominator]
        while linked := [parts for parts in ratios if parts & names and parts - names]:
            names = names.union(*linked)
        return names

    @cached_property
    def closings(self) -> list[Closing]:
        return closings_of(self.windows)

    @cached_property
    def counting_closing(self) -> int:
        """The place in `closings` of the primary window that is due last, which `n` follows."""
        return max(map(self.closing_of, self.primaries))

    @property
    def counts_after(self) -> int:
        """How long after its start a unit is counted in `n`."""
        return self.closings[self.counting_closing].due if self.windows else 0

    @property
    def primary_end(self) -> int:
        """How long after a unit's start its last primary window ends."""
        return max((window.end for window in map(self.window_of, self.primaries) if window), default=0)

    def closing_of(self, metric: Metric) -> int:
        column = list(self.measured).index(metric.name)
        return next((place for place, closing in enumerate(self.closings) if column in closing.columns), 0)
