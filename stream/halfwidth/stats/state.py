"""All that the statistics keep of an experiment."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from halfwidth.stats.design import Design, Estimand, Pair
from halfwidth.stats.rule import Reason
from halfwidth.stats.sample import Sample
from halfwidth.stats.strays import Starts

Samples = list[Sample]  # by phase; never changed in place


@dataclass
class Group:
    """All units, or those with one value of a segment."""

    samples: list[list[Samples]]  # by metric, then variant
    # The treatments that a guardrail has retired, each with the control's samples at that unit, by metric.
    harmful: dict[int, list[Samples]]

    @classmethod
    def without_units(cls, design: Design, harmful: Collection[int] = ()) -> "Group":
        none, variants = [Sample()] * design.allocation.phases, design.allocation.variants
        samples = [[none] * variants for _ in design.estimands]
        return Group(samples, {variant: [none] * len(design.estimands) for variant in harmful})

    def compared(self, pair: Pair) -> tuple[Samples, Samples]:
        frozen, samples = self.harmful.get(pair.variant), self.samples[pair.metric]
        return frozen[pair.metric] if frozen else samples[0], samples[pair.variant]


@dataclass
class State(Group):
    counts: list[int]  # by variant: units with a value for some metric
    n_stars: list[float | None]  # by pair
    reason: Reason | None = None
    phase: int = 0  # the latest that counting has reached
    cycle_end: int | None = None  # the next boundary
    unadjusted: list[int] = field(default_factory=list)  # the pairs whose covariate proved imbalanced
    harms: list[int] = field(default_factory=list)  # the guardrail pairs that have retired their treatment
    segments: list[dict[str, Group]] = field(default_factory=list)  # by value, with only the primary metrics
    unwatched: list[int] = field(default_factory=list)  # the guardrail pairs that have clearly moved the other way
    starts: Starts | None = None  # where the cycles run from the first of them

    @classmethod
    def empty(cls, design: Design) -> "State":
        counts, n_stars = [0] * design.allocation.variants, [pair.n_star for pair in design.pairs]
        segments: list[dict[str, Group]] = [{} for _ in range(design.segments)]
        return cls(Group.without_units(design).samples, {}, counts, n_stars, segments=segments)

    @property
    def n(self) -> int:
        return sum(self.counts)

    @property
    def groups(self) -> list[Group]:
        return [self, *(group for values in self.segments for group in values.values())]

    def next_check(self, design: Design) -> int | None:
        """`cycle_end`, unless the units so far show that the cycles were begun by a stray."""
        if not (design.cycle and self.cycle_end is not None and self.starts):
            return self.cycle_end
        return self.cycle_end + (self.starts.launch - self.cycle_end) % design.cycle

    def fit_phases(self, phases: int) -> None:
        """A phase that has no units may be added or taken away."""
        for each in (each for group in self.groups for each in (*group.samples, *group.harmful.values())):
            each[:] = [(samples + [Sample()] * phases)[:phases] for samples in each]
        self.phase = min(self.phase, phases - 1)

    def freeze(self, variant: int) -> None:
        for group in self.groups:
            group.harmful[variant] = [samples[0] for samples in group.samples]

    def valued(self, metric: int) -> int:
        """The units that have a value for this metric."""
        return sum(sample.moments.n for samples in self.samples[metric] for sample in samples)

    def estimand(self, design: Design, index: int) -> Estimand:
        """As the pair with this index now reads it."""
        estimand = design.estimands[design.pairs[index].metric]
        return replace(estimand, partner=None) if index in self.unadjusted else estimand

    def retired(self, design: Design) -> set[int]:
        """By a guardrail, or since they have no share from now on."""
        ended = {variant for variant in design.treatments if design.allocation.phases_with(variant)[-1] < self.phase}
        return ended | self.harmful.keys()

    def deciding(self, design: Design) -> list[tuple[int, Pair]]:
        retired = self.retired(design)
        return [(index, pair) for index, pair in design.deciding if pair.variant not in retired]
