"""Takes an experiment's units in order, and finds the first at which it stops.

A batch is checked after every one of its units at once, and ends wherever the way of checking changes. So N does not
depend on the batches.
"""

import numpy as np

from halfwidth.stats.arrays import Indexes, first
from halfwidth.stats.batch import Batch
from halfwidth.stats.design import Design
from halfwidth.stats.precision import PrecisionRule
from halfwidth.stats.rows import Rows
from halfwidth.stats.state import State
from halfwidth.stats.strays import Starts

_TRACED = 4096  # rows at once, so that their traces stay in the processor's cache
_UNTRACED = 65_536


def add_units(design: Design, state: State, rows: Rows) -> int:
    """Add rows until the experiment stops, or a guardrail retires a treatment. Return how many were taken."""
    taken, harmful = 0, len(state.harmful)
    if design.cycle and state.cycle_end is None and len(rows) and (row := first(rows.in_n)) is not None:
        state.cycle_end = (int(rows.starts[row]) if design.origin is None else design.origin) + design.cycle
        state.starts = Starts(int(rows.starts[row])) if design.origin is None else None
    with np.errstate(all="ignore"):  # an undefined statistic is NaN or infinite, and meets no rule
        while taken < len(rows) and state.reason is None and len(state.harmful) == harmful:
            _enter(design, state, rows[taken : taken + 1])
            if state.reason is None:
                some = _until_change(design, state, rows[taken : taken + _UNTRACED])
                taken += (added := _add_some(design, state, some))
                if state.starts:
                    state.starts.add(some.starts[:added][some.in_n[:added]])
        if len(state.harmful) > harmful:
            _check(design, state, with_primaries=not design.cycle)
    return taken


def pass_time(design: Design, state: State, clock: int) -> None:
    """All units that started before this time are in. Check the rule if a cycle has ended."""
    if state.starts and state.cycle_end is not None and clock >= state.cycle_end:
        state.cycle_end, state.starts.origin = state.next_check(design), state.starts.launch
    if design.cycle and state.cycle_end is not None and clock >= state.cycle_end and state.reason is None:
        last_end = clock - (clock - state.cycle_end) % design.cycle
        for end in sorted({state.cycle_end, last_end}):  # between them, only a new phase can change the answer
            _reach_phase(design, state, design.allocation.phase_of(end))
            with np.errstate(all="ignore"):
                _check(design, state, with_primaries=True)
        state.cycle_end = last_end + design.cycle


def _enter(design: Design, state: State, row: Rows) -> None:
    """What a row shows before it is added: that a cycle has ended, or a phase begun."""
    pass_time(design, state, int(row.clock[0]))
    if row.in_n[0]:
        _reach_phase(design, state, design.allocation.phase_of(int(min(row.starts[0], row.clock[0]))))


def _reach_phase(design: Design, state: State, phase: int) -> None:
    if phase > state.phase and state.reason is None:
        state.phase = phase
        if not state.deciding(design):  # the only treatments that still have a share are harmful
            state.reason = "guardrail"


def _until_change(design: Design, state: State, rows: Rows) -> Rows:
    """The rows before the next one that ends a cycle or begins a phase."""
    if state.cycle_end is not None:
        rows = rows[: first(rows.clock >= state.cycle_end)]
    for change in design.allocation.changes[state.phase :][:1]:
        rows = rows[: first(rows.in_n & (np.minimum(rows.starts, rows.clock) >= change))]
    return rows


def _add_some(design: Design, state: State, rows: Rows) -> int:
    size = len(rows)
    while not (clear := _out_of_reach(design, state, rows.variants[:size])) and size > _TRACED:
        size = max(size // 4, _TRACED)
    return Batch(design, state, rows[:size], with_primaries=not design.cycle).take(traced=not clear)


def _check(design: Design, state: State, with_primaries: bool) -> None:
    """Check the units so far, by a row that has no values."""
    nothing = Rows.of(np.zeros(1, np.uint8), np.full((1, design.columns), np.nan))
    while state.reason is None and not Batch(design, state, nothing, with_primaries, is_check=True).take(traced=True):
        pass


def _out_of_reach(design: Design, state: State, variants: Indexes) -> bool:
    """True where none of these units can change the course, which spares the traces for most of an experiment."""
    deciding = state.deciding(design)
    if design.max_forecast_units or any(state.n_stars[i] is None or p.role == "guardrail" for i, p in deciding):
        return False
    if any(state.estimand(design, index).has_covariate for index in range(len(design.pairs))):
        return False
    if design.cycle:
        return True
    for _, pair in deciding if design.allocation.phases == 1 else ():
        estimand = design.estimands[pair.metric]
        if isinstance(pair.rule, PrecisionRule) and estimand.is_plain and estimand.quantile is None:
            floor = 0.0  # under V throughout, since a sum of squared deviations never shrinks
            for variant in (0, pair.variant):
                moments = state.samples[pair.metric][variant][0].moments
                if moments.n:
                    squares = moments.total(2, 0) - moments.total(1, 0) ** 2 / moments.n
                    floor += squares / (moments.n + int(np.count_nonzero(variants == variant))) ** 2
            if floor > pair.rule.target * (1 + 1e-6):
                return True
    return False
