"""The decision in words. A summary, a terminal, the list and a page all lead with these."""

from collections.abc import Iterator
from functools import cached_property
from math import hypot, sqrt
from typing import NamedTuple

from halfwidth.model.errors import quoted
from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import listed, units
from halfwidth.model.results import DecisionReason, Status, Verdict
from halfwidth.stages.monitor.decision import best_first, decided, reasons_of
from halfwidth.stages.monitor.findings import BADGES, CLEAR, Badge, Finding, Tone, findings_of
from halfwidth.stats.guards import Guard
from halfwidth.stats.rule import Reason

WHY: dict[Reason, str] = {
    "precision_reached": "reached its target precision",
    "power_reached": "reached the size that detects its planned effect",
    "significant": "found a clear difference",
    "max_units": "reached its size limit (max_units)",
    "deadline": "reached its deadline",
    "forecast_exceeded": "was ended because it would need more than max_forecast_units",
    "guardrail": "was stopped by a guardrail",
    "sample_ratio_mismatch": "was stopped by a sample-ratio mismatch (units were not split as planned)",
    "aborted": "was aborted",
}
GUARDS: dict[Guard, str] = {
    "min_units": "there is too little data, as some variant has too few units (min_units)",
    "min_events": "there is too little data, as too few units have had the outcome, or too few have not (min_events)",
    "mean_near_zero": "a mean that it divides by is still too near 0",
    "zero_variance": "the values don't vary, so their precision can't be measured",
}
_SETBACKS: list[Verdict | None] = [  # the gravest first
    *("harm", "harm_likely", "unwatched_direction", "worse", "harm_not_ruled_out", "too_little_data", "no_difference")
]
_MOST_TOLD = 4  # setbacks, and gains
_OUT_OF_REACH = 10**10  # units
_GIVE_BETTER = "For a decision, give each primary metric `better: higher` or `better: lower`."


class Lead(NamedTuple):
    headline: str
    tone: Tone
    reason: str
    action: str


class Line(NamedTuple):
    badge: Badge
    text: str


class Conclusion:
    """Of a stop, or of a replay whose data has ended."""

    def __init__(self, experiment: Experiment, status: Status) -> None:
        self.experiment = experiment
        self.status = status if status.decision else decided(experiment, status)  # an earlier release gave none
        self.findings = findings_of(experiment, self.status.comparisons)
        self._reasons = reasons_of(self.findings, bool(self.status.doubts))
        self._primaries = [each for each in self.findings if each.role == "primary"]
        self._control = experiment.variant_names[0]

    @cached_property
    def lead(self) -> Lead:
        reason, turn_off = self.status.decision_reason or "in_doubt", self.status.turn_off
        lead = {
            "better": self._ship,
            "harm": self._dont_ship,
            "worse": self._dont_ship,
            "in_doubt": self._in_doubt,
            "no_direction": self._no_direction,
            "guardrail_undecided": self._undecided,
        }.get(reason, self._nothing_clear)()
        if not turn_off or self.status.decision == "dont_ship":
            return lead
        if self.status.stop and self.status.stop.reason == "guardrail" and self.status.decision == "inconclusive":
            harm = self._dont_ship()
            return harm._replace(action=f"Switch off {listed(turn_off)}. For the rest: {lead.headline} {lead.action}")
        return lead._replace(action=f"{lead.action} Switch off {listed(turn_off)}.")

    @property
    def lines(self) -> list[Line]:
        """The setbacks, and then the gains from the largest down."""
        gains = [Line(each.badge, each.sentence) for each in self._gains]
        return [*_cut(self.setbacks, "setbacks", "bad"), *_cut(gains, "results", "plain")]

    @cached_property
    def setbacks(self) -> list[Line]:
        """After any harm come those of the winner, since the advice is to ship it."""
        found = [*((f.comparison.variant, Line(f.badge, f.sentence)) for f in self._setbacks), *self._in_segments()]
        found.sort(key=lambda each: (each[1].badge != BADGES["harm"], each[0] != self.status.winner))
        return [line for _, line in found]

    @property
    def main(self) -> Finding:
        """The one result that says most."""
        if self.status.decision == "dont_ship":
            return self._setbacks[0]
        winner, turn_off = self.status.winner, self.status.turn_off
        told = (each for each in (*self._setbacks, *self._gains) if each.role == "primary")
        left = (each for each in told if each.comparison.variant not in turn_off)
        return next(each for each in left if winner in (None, each.comparison.variant))

    @property
    def units(self) -> int:
        """More than `n` if a guardrail with a shorter window has fired."""
        return max([self.status.n, *(each.units for each in self.findings if each.verdict == "harm")])

    @property
    def ending(self) -> str:
        if stop := self.status.stop:
            return f"The experiment {WHY[stop.reason]} at {units(self.units)}."
        known = " whose values are known" if self.status.tallies.waiting_units else ""
        return f"The data ends with no stop, so this is the result of its {units(self.status.n)}{known}."

    @cached_property
    def _setbacks(self) -> list[Finding]:
        must_pass = [each for each in self.findings if each.role == "guardrail" or each.must_be_no_worse]
        found = [f for f in self.findings if f.verdict == "worse" or (f.verdict in _SETBACKS and f in must_pass)]
        return sorted(found, key=lambda each: (_SETBACKS.index(each.verdict), each.role == "secondary", -each.size))

    @cached_property
    def _gains(self) -> list[Finding]:
        """With the changes that are not known to be good, falls first. What is to be switched off has none."""
        left = [each for each in self.findings if each.comparison.variant not in self.status.turn_off]
        found = [each for each in left if each.verdict in CLEAR and each.verdict != "worse"]
        if all(each.role != "primary" for each in found):
            found += [each for each in left if each.role == "primary" and each not in self._setbacks]
        return sorted(found, key=lambda each: (each.role != "primary", each.verdict != "lower", -each.size))

    def _in_segments(self) -> Iterator[tuple[str, Line]]:
        wholes = {(each.comparison.metric, each.comparison.variant): each for each in self._primaries}
        for segment in (self.status.stop or self.status).segments:
            whole = wholes[segment.metric, segment.variant]
            for each in (each for each in segment.values if each.verdict == "worse" != whole.verdict):
                where = f"In {segment.variant}, where {segment.name} is {quoted(each.value, 80)}"
                change, interval = whole.scale.change(each.estimate), whole.scale.range(each.ci_low, each.ci_high)
                text = f"{where}, {whole.subject} changes by {change}; the interval is {interval}."
                yield segment.variant, Line(BADGES["worse"], text)

    def _with(self, reason: DecisionReason, findings: list[Finding]) -> list[Finding]:
        return [each for each in findings if self._reasons[each.comparison.variant] == reason]

    def _ship(self) -> Lead:
        winner, main = self.status.winner, self.main
        reason = f"It {main.claim}"
        guardrails = [each for each in self.findings if each.role == "guardrail" and each.comparison.variant == winner]
        if guardrails and all(each.verdict != "too_little_data" and each.metric.better for each in guardrails):
            reason += ", and no guardrail shows harm"
        ranked = best_first(self.findings, self._reasons)
        close = len(ranked) > 1 and not _is_ahead(*ranked[:2])
        if close:
            reason += f". The runner-up, {ranked[1].comparison.variant}, is not clearly behind on {ranked[1].subject}"
        reason += "."
        against = [*(each.comparison.variant for each in self._setbacks), *(name for name, _ in self._in_segments())]
        first = ["read its setbacks"] * (winner in against) + ["read the warnings"] * bool(self.status.warnings)
        if first:
            return Lead(f"Ship {winner}.", "notable", reason, f"First {' and '.join(first)}, then roll it out.")
        return Lead(f"Ship {winner}.", "good", reason, "Roll it out.")

    def _dont_ship(self) -> Lead:
        names, main = self.status.turn_off, self._setbacks[0]
        who, them = ("It", "it") if len(names) == 1 else (main.comparison.variant, "them")
        why = {"harm": "is harm", "harm_likely": "is likely harm"}.get(main.verdict or "", "is clearly worse")
        action = f"Switch {them} off, and go back to {self._control}."
        return Lead(f"Don't ship {listed(names, 'or')}.", "bad", f"{who} {main.claim}, which {why}.", action)

    def _in_doubt(self) -> Lead:
        doubts = self.status.doubts
        cause = "Units were not split as planned" if "sample_ratio_mismatch" in doubts else "It is in doubt"
        action = f"Stay with {self._control} for now. Mend what the warning names, and measure again."
        return Lead("Don't rely on this result.", "bad", f"{cause} ({', '.join(doubts)}).", action)

    def _no_direction(self) -> Lead:
        if risen := [
            each for each in self._with("no_direction", self._setbacks) if each.verdict == "unwatched_direction"
        ]:
            name = risen[0].comparison.variant
            reason = f"It {risen[0].claim}, and that guardrail has no `better`, so only a fall was watched."
            return Lead(f"{name} may do harm.", "bad", reason, "If a rise is bad, switch it off.")
        if self.main.verdict not in CLEAR:
            lead = self._nothing_clear()
            return lead._replace(action=f"{lead.action} {_GIVE_BETTER}")
        names = listed([each.name for each in self.experiment.primaries if not each.better])
        reason = f"There is no decision, as the definition does not say which way is better for {names}."
        headline = f"{self.main.comparison.variant} {self.main.claim}."
        return Lead(headline, "notable", reason, f"Judge the results yourself. {_GIVE_BETTER}")

    def _undecided(self) -> Lead:
        open_ = next(each for each in self._with("guardrail_undecided", self._setbacks) if each.is_undecided)
        name, design = open_.comparison.variant, self.experiment.design
        reason = f"It is better on its goal, but harm to {open_.subject} is not ruled out."
        cant_wait = design.wait_for_guardrails or design.reads_the_estimate or design.as_published
        can_wait = open_.metric.margin and not cant_wait
        how = "with `wait_for_guardrails: true`" if can_wait else "with more units"
        action = f"Stay with {self._control} unless you accept that risk, or run it again {how}."
        return Lead(f"{name} is not shown to be safe.", "plain", reason, action)

    def _nothing_clear(self) -> Lead:
        status, keep = self.status, f"Stay with {self._control}"
        own = self._with(status.decision_reason or "no_difference", self._primaries)
        if status.decision_reason == "no_difference" or all(each.verdict != "too_little_data" for each in own):
            had_enough = any(each.verdict == "no_difference" for each in own)
            reason = "It had the data that it planned for. " * had_enough + "No primary metric is clearly better."
            action = f"{keep}, unless you have another reason to change and the interval's worst end would do."
            return Lead("No clear gain.", "plain", reason, action)
        reason = f"It has {units(status.n)}"
        if status.units_needed:
            is_far = status.units_needed > _OUT_OF_REACH
            reason += ", and its target is out of reach" if is_far else f", and needs about {status.units_needed:,}"
        elif status.guard:
            reason += f"; {GUARDS[status.guard]}"
        elif (self.experiment.max_units or 0) > status.n:
            reason += f", and may need up to {self.experiment.max_units:,}"
        return Lead("Too little data to tell.", "plain", f"{reason}.", f"{keep} for now, and measure with more units.")


def _cut(lines: list[Line], what: str, tone: Tone) -> list[Line]:
    if len(lines) <= _MOST_TOLD + 1:
        return lines
    return [*lines[:_MOST_TOLD], Line(Badge("More", tone), f"There are {len(lines) - _MOST_TOLD} further {what}.")]


def _is_ahead(first: Finding, second: Finding) -> bool:
    """The control's part of each interval cancels. It is taken from the counts, as if the variances were alike."""

    def reach(finding: Finding) -> float:
        each = finding.comparison
        return ((each.ci_high or 0) - (each.ci_low or 0)) / 2 * sqrt(each.control_n / (finding.units or 1))

    return first.gain - second.gain > hypot(reach(first), reach(second))
