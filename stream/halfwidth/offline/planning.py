"""How many units each rule is expected to take, from the worker's own rules at a population's moments."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, sqrt

import numpy as np
from msgspec import Struct

from halfwidth.model import times
from halfwidth.model.design_section import UNUSED_KEYS
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.experiment import Experiment
from halfwidth.offline.traffic import Traffic
from halfwidth.offline.walks import STEPS, Walks
from halfwidth.stages.monitor.translation import design_of, power_of
from halfwidth.stats.arrays import Floats, finite
from halfwidth.stats.boundaries import power_distance, z
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.design import Design, Pair
from halfwidth.stats.forecast import MANY
from halfwidth.stats.inference import Hypothesis
from halfwidth.stats.precision import FixedPower, FixedWidth, Mode, PrecisionRule
from halfwidth.stats.quantiles import QuantileTrace
from halfwidth.stats.sample import Sample
from halfwidth.stats.sequential import AlwaysValidTest, GroupSequential

_MODES: tuple[Mode, ...] = ("naive", "conservative", "always_valid")
_MOST = 10**18  # units
_LOOKS = 5  # unless the design has its own


class Size(Struct):
    rule: str
    mode: str | None
    units: int  # expected; under a sequential test, if the effect is real
    max_units: int | None = None  # which gives a sequential test the design's power
    enrolment_days: float | None = None
    days: float | None = None  # until the result
    half_width: float | None = None  # of the slowest comparison, at the stop; a sequential test has no one width
    is_default: bool = False  # the rule and mode of the definition
    # Of that one, if a guardrail has a margin: what `wait_for_guardrails` costs.
    units_with_wait: int | None = None
    units_without_wait: int | None = None


class Width(Struct):
    metric: str
    variant: str
    mode: Mode
    half_width: float | None  # None before the treatment has units
    detectable_effect: float | None


def of_table(experiment: Experiment, table: Floats, as_means: bool = True) -> list[Sample]:
    """`as_means` makes a quantile a mean that is as precise."""
    samples = []
    for estimand in design_of(experiment).estimands:
        y, x = estimand.read(table)
        sample = estimand.added(Sample(), y[~np.isnan(y)], None if x is None else x[~np.isnan(y)])
        trace = estimand.trace_at([sample])
        samples.append(trace.as_mean() if as_means and isinstance(trace, QuantileTrace) else sample)
    return samples


def with_wait_turned(experiment: Experiment) -> Experiment | None:
    """The same with `wait_for_guardrails` if it lacks that, and without if it has. None where it can't have it."""
    design = experiment.design
    keys = design.model_dump(mode="json", exclude_defaults=True, exclude={"power"} & {*UNUSED_KEYS[design.rule]})
    with suppress(ValueError):
        return experiment.replace(design=keys | {"wait_for_guardrails": not design.wait_for_guardrails})
    return None


class Plan:
    """Every variant is taken to be like the baseline, which has one sample for each metric."""

    def __init__(
        self,
        experiment: Experiment,
        baseline: list[Sample],
        table: Floats | None = None,
        traffic: Traffic | None = None,
    ) -> None:
        """A pilot's `table` says how many units have no value, and so add to the time but not to the precision."""
        self.experiment, design = experiment, design_of(experiment)
        counted = None
        if table is not None:
            counted = int((~np.isnan([each.read(table)[0] for each in design.estimands])).any(axis=0).sum())
            traffic = traffic and replace(traffic, units_a_day=traffic.units_a_day * (counted or 1) / len(table))
        self._has_quantile = any(metric.quantile for metric in experiment.primaries)  # which only some rules take
        self._traffic = traffic  # of the units that count
        awaited = [
            _Comparison(experiment, design, pair, baseline[pair.metric], counted, traffic)
            for pair in design.pairs
            if pair.awaited
        ]
        self._comparisons = [each for each in awaited if each.pair.role == "primary"]
        self._for_guardrails = max((each.expected(each.pair.wait) for each in awaited if each.pair.wait), default=1)

    def sizes(self) -> list[Size]:
        """The slowest comparison sets each."""
        by_rule = zip(*(comparison.sizes(self._for_guardrails) for comparison in self._comparisons), strict=True)
        sizes = [max(alike, key=lambda size: size.units) for alike in by_rule]
        if self._has_quantile:
            sizes = [size for size in sizes if size.max_units is None and size.mode != "always_valid"]
        design = self.experiment.design
        mode = "naive" if self._has_quantile and design.mode == "conservative" else design.mode
        for size in sizes:
            size.is_default = size.rule == design.rule and (design.reads_the_estimate or size.mode == mode)
            if self._traffic:
                days = size.units / self._traffic.units_a_day
                size.enrolment_days, size.days = (
                    round(days, 1),
                    round(days + self.experiment.primary_end / times.DAY, 1),
                )
        return sizes

    def widths(self, units: int) -> list[Width]:
        modes = _MODES[:2] if self._has_quantile else _MODES
        return [comparison.width(mode, units) for comparison in self._comparisons for mode in modes]


@dataclass
class _Comparison:
    """A half-width and an effect each imply the other, so that every rule aims at the same variance."""

    experiment: Experiment
    design: Design
    pair: Pair
    baseline: Sample
    counted: int | None  # in the pilot, for any metric
    traffic: Traffic | None

    def __post_init__(self) -> None:
        self._present = self.baseline.moments.n / (self.counted or self.baseline.moments.n or 1)
        changes, phases = self.design.allocation.changes, self.design.allocation.phases_with(self.pair.variant)
        # The units before each phase, and after the last.
        self._edges = [0, *(map(self.traffic.units_before, changes) if self.traffic else ()), _MOST]
        self._retired_at = ceil(self._edges[phases[-1] + 1])
        with np.errstate(all="ignore"):
            name = self.experiment.metrics[self.pair.metric].name
            if not (self.counted or self._present):
                raise InputError(f"planning {quoted(name)} needs --pilot, or a baseline that describes it")
            self._settled = self._contrast([MANY], [self.design.allocation.shares[phases[-1]]])
            if not self._present or not 0 < self._unit_variance < np.inf:
                raise InputError(
                    f"{quoted(name)} has no variance to plan from, once its cap, covariate or denominator applies"
                )

    def sizes(self, least: int) -> Iterator[Size]:
        """`least` is what the wait for guardrails takes."""
        section, hypothesis, alpha = self.experiment.design, self.pair.rule.hypothesis, self.pair.rule.alpha
        half_width, effect = self.experiment.targets(self.experiment.metrics[self.pair.metric])
        distance = power_distance(power := power_of(self.experiment), alpha, hypothesis.sides)
        gap = (half_width or 0) * distance / z(alpha, 2) if effect is None else abs(effect - hypothesis.null)
        for_width = [self._fixed_width(mode, half_width or gap * z(alpha, 2) / distance) for mode in _MODES]
        for_power = [FixedPower(*self._settings(mode), hypothesis.null + gap, power) for mode in _MODES[:2]]
        fixed = self._unit_variance / for_power[0].target
        yield self._with_width("fixed sample", None, max(self._total(fixed), least))
        for name, rules in ("fixed_width", for_width), ("fixed_power", for_power):
            for mode, rule in zip(_MODES, rules, strict=False):
                yield self._with_width(name, mode, max(self.expected(rule), least))
        if section.wait_for_guardrails:  # which the sequential tests refuse
            return
        walks = Walks(distance / sqrt(fixed))
        yield self._always_valid(walks, AlwaysValidTest(alpha, hypothesis), fixed)
        if not self.experiment.needs_times:
            looks = section.looks if section.rule == "group_sequential" else _LOOKS
            found = walks.size(
                lambda n: GroupSequential(alpha, hypothesis, section.spending, looks, n), fixed, looks, section.power
            )
            yield self._size("group_sequential", f"{looks} looks" if looks else "every unit", *found)

    def _with_width(self, rule: str, mode: Mode | None, units: int) -> Size:
        """Only a rule that watches the width reports it as its mode has it."""
        shown = mode if mode and rule == "fixed_width" else "naive"
        return Size(rule, mode, units, half_width=self.width(shown, units).half_width)

    def _always_valid(self, walks: Walks, test: AlwaysValidTest, fixed: float) -> Size:
        power = self.experiment.design.power
        size = self._size("always_valid_test", None, *walks.size(lambda _: test, fixed, None, power))
        ends = [self._whole(self._fewest())]
        while self.design.cycle and len(ends) <= STEPS and ends[-1] < min(3 * (size.max_units or 0), self._retired_at):
            ends.append(self._whole(ends[-1] + 1))
        if not self.design.cycle or len(ends) > STEPS:  # so many cycles are nearly a look after every unit
            return size
        with np.errstate(all="ignore"):
            n = np.array([self._unit_variance / self._at(units).variance[0] for units in ends])
        expected, most = walks.size_at(test, n, np.array(ends, np.float64), fixed, power)
        return Size(size.rule, None, ceil(expected), ceil(most))

    def width(self, mode: Mode, units: int) -> Width:
        contrast, rule, experiment = self._at(units), self._fixed_width(mode, 1), self.experiment
        with np.errstate(all="ignore"):
            half_width = float(rule.half_width(contrast, self.pair.n_star or float(contrast.n[0]) or 1)[0])
        effect = (
            half_width / z(rule.alpha, 2) * power_distance(experiment.design.power, rule.alpha, rule.hypothesis.sides)
        )
        names = experiment.metrics[self.pair.metric].name, experiment.variant_names[self.pair.variant]
        return Width(*names, mode, finite(half_width), None if mode == "always_valid" else finite(effect))

    def _size(self, rule: str, mode: str | None, expected: float, most: float) -> Size:
        return Size(rule, mode, max(self._total(expected), self._fewest()), max(self._total(most), self._fewest()))

    def _settings(self, mode: Mode) -> tuple[float, Hypothesis, Mode, float]:
        mode = "naive" if self.design.estimands[self.pair.metric].quantile else mode
        return self.pair.rule.alpha, self.pair.rule.hypothesis, mode, self.experiment.design.alpha_variance

    def _fixed_width(self, mode: Mode, half_width: float) -> FixedWidth:
        return FixedWidth(*self._settings(mode), half_width)

    def expected(self, rule: PrecisionRule) -> int:
        n_star = self.pair.n_star or self._unit_variance / rule.target
        return self._whole(self._least(lambda at: rule.watched(at, n_star)[0] <= rule.target, self._fewest()))

    def _whole(self, units: int) -> int:
        """Up to the end of a cycle."""
        if not (self.design.cycle and self.traffic):
            return units
        cycle, origin = self.design.cycle, self.design.origin or self.traffic.start
        last_start = int(self.traffic.starts(units - 1, 1)[0])
        return max(ceil(self.traffic.units_before(last_start + cycle - (last_start - origin) % cycle) - 1e-6), units)

    def _fewest(self) -> int:
        """The guards' own demand."""
        return self._least(lambda at: not self.design.guards_of(self.pair).holding(at))

    @property
    def _unit_variance(self) -> float:
        """At the comparison's last split, to which a pair's n refers here."""
        return float(self._settled.unit_variance[0])

    def _total(self, pair_n: float) -> int:
        return self._least(lambda at: at.variance[0] <= self._unit_variance / pair_n)

    def _least(self, is_enough: Callable[[Contrast], bool], units: int = 1) -> int:
        """The fewest units, from these on. A treatment that is retired holds nothing up."""
        with np.errstate(all="ignore"):
            return bisect_left(range(self._retired_at), True, units, key=lambda each: bool(is_enough(self._at(each))))

    def _at(self, units: float) -> Contrast:
        return self._contrast(np.diff(np.minimum(self._edges, float(units))).tolist(), self.design.allocation.shares)

    def _contrast(self, sizes: Sequence[float], splits: Sequence[Sequence[float]]) -> Contrast:
        """Of phases with so many units, and these shares."""
        estimand = replace(self.design.estimands[self.pair.metric], quantile=None)
        phases = list(zip(sizes, splits, strict=True))
        control, treatment = (
            estimand.trace_at([self.baseline.resized(n * self._present * shares[variant]) for n, shares in phases])
            for variant in (0, self.pair.variant)
        )
        with np.errstate(all="ignore"):
            return estimand.contrast(control, treatment, range(len(phases)))
