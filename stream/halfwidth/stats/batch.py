"""Checks every rule after each of some rows at once, and adds the rows up to the first that decides anything."""

from collections import defaultdict
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from halfwidth.stats.arrays import Flags, Floats, Texts, first
from halfwidth.stats.contrast import Contrast
from halfwidth.stats.design import Design, Pair
from halfwidth.stats.labels import labelled
from halfwidth.stats.precision import PrecisionRule
from halfwidth.stats.quantiles import is_checkpoint
from halfwidth.stats.rows import Rows
from halfwidth.stats.rule import Reason
from halfwidth.stats.sample import Trace
from halfwidth.stats.sequential import is_imbalanced
from halfwidth.stats.state import Group, State

GUARDRAIL_UNITS = 50_000  # where a guardrail's boundary is tightest, if nothing says how large the experiment will be
_GUARDRAIL_WAITS = 5000  # units
_NEEDS_ALL = ("precision_reached", "power_reached")

Key = TypeVar("Key")


class Batch:
    def __init__(self, design: Design, state: State, rows: Rows, with_primaries: bool, is_check: bool = False) -> None:
        """Between the ends of cycles, the primary pairs' rule is not checked. `is_check` has quantiles checked too."""
        self.is_check = is_check
        self.design, self.state, self.rows, self.with_primaries = design, state, rows, with_primaries
        self.columns = [estimand.read(rows.values) for estimand in design.estimands]
        present = [~np.isnan(y) for y, _ in self.columns]
        if state.harmful:
            present = [each & ~np.isin(rows.variants, list(state.harmful)) for each in present]
        in_phase = design.allocation.phases_of(rows.starts) == np.arange(design.allocation.phases, dtype="u1")[:, None]
        members = [in_phase & (rows.variants == variant) for variant in range(design.allocation.variants)]
        self.present = present
        self.own = [[has_value & member for member in members] for has_value in present]
        self.counted: Flags = np.logical_or.reduce(present) & rows.in_n
        self.traces: dict[tuple[int, int], Trace] = {}
        self.tuned: dict[int, tuple[int, float]] = {}  # by pair: the row that fixes its n*, and n*

    def take(self, traced: bool) -> int:
        """Return how many rows were added. The one that shows a covariate's imbalance is left, to count without it."""
        imbalances, stops, (harms, moves) = (
            (self._imbalances(), self._stops(), self._harms()) if traced else ({}, {}, ({}, {}))
        )
        if self.state.n + len(self.rows) >= (self.design.max_units or np.inf):
            stops |= _firsts({"max_units": self._final})
        if not self.design.stops:
            stops, harms, moves = {}, {}, {}
        end = min([len(self.rows), *imbalances.values(), *(row + 1 for row in (*harms.values(), *stops.values()))])
        self._keep(end)
        self.state.unwatched += [index for index in sorted(moves, key=moves.__getitem__) if moves[index] < end]
        if crossed := [index for index, row in harms.items() if row < end]:
            self._act_on_harm(crossed)
        elif reasons := [reason for reason, row in stops.items() if row < end]:
            self.state.reason = reasons[0]
        else:
            self.state.unadjusted += [index for index, row in imbalances.items() if row == end]
        return end

    def _act_on_harm(self, crossed: list[int]) -> None:
        state, harmful = self.state, {self.design.pairs[index].variant for index in crossed}
        if self.design.retires and self.design.treatments - state.retired(self.design) - harmful:
            state.harms += crossed
            for variant in sorted(harmful):
                state.freeze(variant)
        else:
            state.reason = "guardrail"

    def _stops(self) -> dict[Reason, int]:
        """The first row at which each reason to stop holds.

        A precision rule needs every pair that it waits for at the same unit. Any one pair is enough for the others.
        """
        ways: defaultdict[Reason, list[Flags]] = defaultdict(list)  # in order of precedence
        filled = np.ones(len(self.rows), np.bool_)  # every variant has min_units
        reason = self.design.deciding[0][1].rule.reason
        for index, pair in self.state.deciding(self.design):
            if (rule := pair.awaited) is None:
                continue
            contrast = self._contrast(index)
            passed = self.design.guards_of(pair).passed(contrast)
            n_star = self._n_star(index, contrast, passed)[1]
            filled &= contrast.smaller_n >= self.design.guards.min_units
            if self.with_primaries and reason:
                ways[reason].append(passed & rule.met(contrast, n_star, self._final))
            if (limit := self.design.max_forecast_units) and isinstance(rule, PrecisionRule):
                too_far = rule.needs_more_than(self._pair_n_at(limit, pair, contrast), contrast, n_star)
                ways["forecast_exceeded"].append(passed & too_far)
        stops = {reason: (np.all if reason in _NEEDS_ALL else np.any)(each, axis=0) for reason, each in ways.items()}
        if "significant" in stops:
            stops["significant"] &= filled
        return _firsts(stops)

    def _harms(self) -> tuple[dict[int, int], dict[int, int]]:
        """By guardrail pair: the first row that shows harm, and the first that shows a move the other way."""
        harms: dict[int, Flags] = {}
        moves: dict[int, Flags] = {}
        for index, pair in self.state.deciding(self.design):
            if pair.role == "guardrail":
                contrast = self._contrast(index)
                tested = contrast.against(pair.rule.hypothesis.null)
                passed = self.design.guards_of(pair).passed(tested)
                since, n_star = self._n_star(index, contrast, passed)
                passed[:since] = False
                harms[index] = passed & pair.rule.met(tested, n_star, self._final)
                if (rule := pair.other_way) and index not in self.state.unwatched:
                    moves[index] = passed & rule.met(contrast.against(rule.hypothesis.null), n_star, self._final)
        return _firsts(harms), _firsts(moves)

    def _pair_n_at(self, units: int, pair: Pair, contrast: Contrast) -> Floats:
        """What so many units are worth to a pair, as its n at today's split. The best planned split may yet come."""
        allocation = self.design.allocation.without(self.state.harmful)
        if allocation.phases == 1 and not self.state.harmful:
            # A guardrail with a longer window is behind by a number of units, and not by a share of them.
            to_come = (units - self._n) * allocation.pair_share(pair.variant) if pair.wait else -np.inf
            return np.maximum(units * contrast.n / self._n, contrast.n + to_come)
        rate = max(allocation.information_rates(pair.variant, self.state.phase))
        return contrast.n * (1 + np.maximum(units - self._n, 0) * rate / contrast.phases.information)

    def _imbalances(self) -> dict[int, int]:
        """By pair: the first row at which its covariate differs between the two variants."""
        found = {}
        for index, pair in enumerate(self.design.pairs):
            x = self.columns[pair.metric][1]
            if x is not None and self.state.estimand(self.design, index).has_covariate:
                if pair.variant in self.state.harmful:
                    continue
                samples, own = self.state.samples[pair.metric], self.own[pair.metric]
                control, treatment = (
                    Trace([s.of_x for s in samples[each]], own[each], x) for each in (0, pair.variant)
                )
                contrast = Contrast(control, treatment, self.design.allocation.phases_with(pair.variant))
                found[index] = self.design.guards.passed(contrast) & is_imbalanced(contrast)
        return _firsts(found)

    def _n_star(self, index: int, contrast: Contrast, passed: Flags) -> tuple[int, float]:
        """A pair's n*, and the row from which it holds. It is fixed at the first unit that passes the guards."""
        pairs, share = self.design.pairs, self.design.allocation.pair_share
        if (known := self.state.n_stars[index]) is not None:
            return 0, known
        if pairs[index].role == "guardrail":
            # It takes that of the first primary pair to have one, but harm can't wait long on a rare event.
            found = [
                (row, n / share(pairs[i].variant)) for i, (row, n) in self.tuned.items() if pairs[i].role == "primary"
            ]
            if (overdue := first(contrast.n >= _GUARDRAIL_WAITS)) is not None:
                found.append((overdue, self.design.max_units or GUARDRAIL_UNITS))
            if found:
                row, units = min(found, key=lambda each: (each[0], -each[1]))
                self.tuned[index] = row, min(units, self.design.max_units or np.inf) * share(pairs[index].variant)
        elif (start := first(passed)) is not None:
            needed = contrast.unit_variance[start] / (pairs[index].rule.target or np.inf)
            self.tuned[index] = start, float(max(contrast.n[start], needed))
        return self.tuned.get(index, (len(passed), np.nan))

    @cached_property
    def _n(self) -> Floats:
        return np.cumsum(self.counted, dtype=np.float64) + self.state.n

    @cached_property
    def _final(self) -> Flags:
        return self._n >= (self.design.max_units or np.inf)

    def _contrast(self, index: int) -> Contrast:
        pair = self.design.pairs[index]
        estimand, columns = self.design.estimands[pair.metric], self.columns[pair.metric]
        for variant in (0, pair.variant):
            if (pair.metric, variant) not in self.traces:
                samples, own = self.state.samples[pair.metric][variant], self.own[pair.metric][variant]
                checked = self.counted if estimand.quantile is None else self._checkpoints(pair)
                self.traces[pair.metric, variant] = estimand.trace(samples, own, *columns, checked)
        traces = self.traces[pair.metric, 0], self.traces[pair.metric, pair.variant]
        shared = self.design.allocation.phases_with(pair.variant)
        return self.state.estimand(self.design, index).contrast(*traces, shared)

    def _checkpoints(self, pair: Pair) -> Flags:
        """Those that the stop waits for share theirs, by n. A guardrail's go by its own units, which may come first."""
        present = self.present[pair.metric]
        if self.is_check:
            return np.ones_like(present)
        shared = self.counted & (is_checkpoint(self._n) | self._final)
        if pair.role == "primary":
            return shared
        own = present & is_checkpoint(np.cumsum(present, dtype=np.float64) + self.state.valued(pair.metric))
        return own | shared if pair.wait else own

    def _add(self, group: Group, metric: int, rows: NDArray[np.intp]) -> None:
        estimand, (y, x) = self.design.estimands[metric], self.columns[metric]
        for variant, own in enumerate(self.own[metric]):
            samples = group.samples[metric][variant] = group.samples[metric][variant].copy()
            for phase, mine in enumerate(rows[each[rows]] for each in own):
                over = estimand.cap is not None and self.rows.values[mine, estimand.column] > estimand.cap
                partners = None if x is None else x[mine]
                samples[phase] = estimand.added(samples[phase], y[mine], partners, int(np.count_nonzero(over)))

    def _add_to_segments(self, values: Texts) -> None:
        design, state = self.design, self.state
        rows = np.flatnonzero(np.any([self.present[metric][: len(values)] for metric in design.primaries], axis=0))
        for groups, column in zip(state.segments, values[rows].T.tolist(), strict=True):
            labels, members = labelled(column, groups), defaultdict[str, list[int]](list)
            for row, value in zip(rows.tolist(), column, strict=True):
                members[labels[value]].append(row)
            for label, own in members.items():
                if label not in groups:
                    groups[label] = Group.without_units(design, state.harmful)
                for metric in design.primaries:
                    self._add(groups[label], metric, np.array(own))

    def _keep(self, rows: int) -> None:
        state = self.state
        for metric, present in enumerate(self.present):
            self._add(state, metric, np.flatnonzero(present[:rows]))
        if self.rows.segments is not None:
            self._add_to_segments(self.rows.segments[:rows])
        counts = np.bincount(self.rows.variants[:rows][self.counted[:rows]], minlength=len(state.counts))
        state.counts = [old + int(new) for old, new in zip(state.counts, counts, strict=True)]
        for index, (row, n_star) in self.tuned.items():
            if row < rows:
                state.n_stars[index] = n_star


def _firsts(flags: dict[Key, Flags]) -> dict[Key, int]:
    return {key: row for key, each in flags.items() if (row := first(each)) is not None}
