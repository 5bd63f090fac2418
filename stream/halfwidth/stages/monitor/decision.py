"""Ship, or don't: each comparison's verdict, each treatment's decision, and the experiment's.

After Schultzberg, Ankargren and Frånberg, "Risk-aware product decisions in A/B tests with multiple metrics".
It reads only what is published, so a page can also decide on the stop of an earlier release.
"""

from collections.abc import Collection
from typing import get_args

from msgspec.structs import replace

from halfwidth.model.experiment import Experiment
from halfwidth.model.metric import Better
from halfwidth.model.results import AlertKind, Decision, DecisionReason, Segment, Status, Verdict
from halfwidth.stages.monitor.findings import Finding, findings_of

# These tell of units that are left out evenly, of a remedy that was applied, or of what the decision reads itself.
NO_DOUBT: tuple[AlertKind, ...] = (
    *("multiple_variants", "units_waiting", "assignments_expired", "input_lost", "outcomes_unavailable"),
    *("covariate_imbalance", "variant_retired", "unplanned_variant", "tied_values", "no_attributes"),
    *("counted_past_deadline", "unwatched_direction"),
)
_DECISIONS: dict[DecisionReason, Decision] = {"harm": "dont_ship", "worse": "dont_ship", "better": "ship"}
_HARMS = "harm", "harm_likely"


def decided(experiment: Experiment, status: Status, harmless: Collection[AlertKind] = ()) -> Status:
    """An ended status with its verdicts and its decision. `harmless` warnings are only of secondary metrics."""
    findings = with_verdicts(experiment, status)
    doubts = [kind for kind in status.warnings if kind not in (*NO_DOUBT, *harmless)]
    reasons = reasons_of(findings, bool(doubts))
    turn_off = [name for name, reason in reasons.items() if _DECISIONS.get(reason) == "dont_ship"]
    # Of the treatments that are left, the one that came nearest to shipping speaks for the experiment.
    ranked = sorted(reasons.values(), key=get_args(DecisionReason).index)
    reason = next((each for each in reversed(ranked) if _DECISIONS.get(each) != "dont_ship"), ranked[0])
    fields = {
        "decision": _DECISIONS.get(reason, "inconclusive"),
        "decision_reason": reason,
        "winner": next((each.comparison.variant for each in best_first(findings, reasons)), None),
        "turn_off": turn_off,
        "doubts": doubts,
        "comparisons": [each.comparison for each in findings],
    }
    segments = [_of_segment(experiment, each) for each in (status.stop or status).segments]
    if status.stop:
        return replace(status, **fields, stop=replace(status.stop, **fields, segments=segments))
    return replace(status, **fields, segments=segments)


def reasons_of(findings: list[Finding], is_in_doubt: bool) -> dict[str, DecisionReason]:
    """By treatment."""
    variants = dict.fromkeys(each.comparison.variant for each in findings)
    return {name: _reason([f for f in findings if f.comparison.variant == name], is_in_doubt) for name in variants}


def _reason(findings: list[Finding], is_in_doubt: bool) -> DecisionReason:
    primaries = [each.comparison for each in findings if each.role == "primary"]
    goals, verdicts = {each.verdict for each in primaries}, {each.verdict for each in findings}
    lines: dict[DecisionReason, bool] = {
        "harm": not verdicts.isdisjoint(_HARMS),
        "in_doubt": is_in_doubt,
        "no_direction": not all(each.better for each in primaries) or "unwatched_direction" in verdicts,
        "worse": "worse" in goals,
        "too_little_data": "better" not in goals and "too_little_data" in goals,
        "no_difference": "better" not in goals,
        "guardrail_undecided": any(each.is_undecided for each in findings),
        "better": True,
    }
    return next(reason for reason, applies in lines.items() if applies)


def best_first(findings: list[Finding], reasons: dict[str, DecisionReason]) -> list[Finding]:
    """The first primary metric, in each treatment that may ship."""
    first = next(each.comparison.metric for each in findings if each.role == "primary")
    found = [f for f in findings if f.comparison.metric == first and reasons[f.comparison.variant] == "better"]
    return sorted(found, key=lambda each: each.gain, reverse=True)


def with_verdicts(experiment: Experiment, status: Status) -> list[Finding]:
    findings = findings_of(experiment, status.comparisons)
    return [with_verdict(each, _has_enough(experiment, status, each.comparison.variant)) for each in findings]


def _has_enough(experiment: Experiment, status: Status, variant: str) -> bool:
    """Whether this treatment has the data that its rule asks for. A sequential test asks for up to `max_units`."""
    if status.stop and not any(each.retired for each in status.variants if each.name == variant):
        ends = ("max_units",) if experiment.design.reads_the_estimate else ()
        if status.stop.reason in ("precision_reached", "power_reached", *ends):
            return True
    own = [each for each in status.precision if each.role == "primary" and each.variant == variant]
    return all(not each.guard and 0 < (each.half_width or 0) <= (each.target_half_width or 0) for each in own)


def with_verdict(finding: Finding, has_enough: bool) -> Finding:
    """And with the fields that an earlier release left out."""
    metric, each = finding.metric, replace(finding.comparison, better=finding.metric.direction)
    if finding.role != "guardrail":
        each.verdict = _of_change(finding, has_enough)
    else:
        each.verdict, each.margin = _of_guardrail(finding), metric.margin
        if each.verdict == "unwatched_direction":  # the rise that rules out a fall may be the harm itself
            each.harm, each.harm_bound = "undecided", None
    return Finding(finding.experiment, each, finding.pair)


def _of_guardrail(finding: Finding) -> Verdict:
    each, metric = finding.comparison, finding.metric
    if each.reject or each.harm == "likely":
        return "harm" if each.reject else "harm_likely"
    has_risen = (each.ci_low or 0) > 0 and (each.ci_high or 0) > metric.margin
    if each.verdict == "unwatched_direction" or (has_risen and not metric.better):
        return "unwatched_direction"
    if each.guard == "min_events" and each.harm:
        return "harm_not_ruled_out"
    if not metric.margin:
        return "too_little_data" if each.guard and not each.harm else "no_harm_found"
    return "too_little_data" if each.guard else "within_margin" if each.harm == "ruled out" else "harm_not_ruled_out"


def _of_change(finding: Finding, has_enough: bool) -> Verdict:
    each, hypothesis, better = finding.comparison, finding.pair.rule.hypothesis, finding.metric.better
    if each.estimate is None or each.ci_low is None or each.ci_high is None:
        return "too_little_data"
    side = 1 if each.estimate > hypothesis.null else -1
    if not _is_clear(finding, side, not each.ci_low <= hypothesis.null <= each.ci_high):
        if finding.must_be_no_worse and (each.ci_high < 0 if better == "higher" else each.ci_low > 0):
            return "worse"
        return "no_difference" if has_enough else "too_little_data"
    # To be beyond a null is not yet to be beyond 0. But a one-sided test names the change that would be good enough.
    is_beyond_0 = side * hypothesis.null >= 0 or side * (each.ci_low if side > 0 else each.ci_high) > 0
    verdict = _towards(side, better)
    return verdict if is_beyond_0 or (verdict == "better" and hypothesis.sides == 1) else _towards(side, None)


def _is_clear(finding: Finding, side: int, leaves_out_null: bool) -> bool:
    each, rule = finding.comparison, finding.pair.rule
    if finding.role == "secondary":
        return each.adjusted_p_value is not None and each.adjusted_p_value <= rule.alpha
    is_untested = each.reject is None or (rule.hypothesis.sides == 1 and side != rule.hypothesis.direction)
    return leaves_out_null if is_untested else bool(each.reject)


def _towards(side: int, better: Better | None) -> Verdict:
    way: Verdict = "higher" if side > 0 else "lower"
    return way if better is None else "better" if way == better else "worse"


def _of_segment(experiment: Experiment, segment: Segment) -> Segment:
    better = experiment.metric(segment.metric).better
    sides = ((each, (each.ci_low > 0) - (each.ci_high < 0)) for each in segment.values)
    values = [replace(each, verdict=_towards(side, better) if side else "no_difference") for each, side in sides]
    return replace(segment, values=values)
