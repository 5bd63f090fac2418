"""What a result comes to, in the few sentences at the top of its page."""

from typing import NamedTuple

from markupsafe import Markup

from halfwidth.model.results import Status
from halfwidth.pages.effects import Effect
from halfwidth.pages.replayed import Replayed
from halfwidth.stages.monitor.summary import units_seen

_MOST_TOLD = 3


class Verdict(NamedTuple):
    headline: list[str]
    cautions: list[str]
    told: list[Effect]  # whose figures follow
    untold: list[Effect]  # further primary comparisons
    units: int


UNDECIDED = Verdict(["The data ends before the sequential test has a verdict."], [], [], [], 0)


def verdict_of(status: Status, effects: list[Effect]) -> Verdict:
    """Of a stop, or of a replay whose data has ended."""
    reason, retired = status.stop and status.stop.reason, {each.name for each in status.variants if each.retired}
    guardrails = [each for each in effects if each.finding.role == "guardrail"]
    harms = [each for each in guardrails if each.finding.is_clear]
    likely = [_likely_harm(each) for each in guardrails if each.comparison.harm == "likely" and each not in harms]
    units = units_seen(status.n, [each.finding for each in effects])
    if reason == "guardrail":
        return Verdict(list(map(_harm, harms[:_MOST_TOLD])), likely, harms[:_MOST_TOLD], [], units)
    primaries = [each for each in effects if each.finding.role == "primary" and each.comparison.variant not in retired]
    striking = [each for each in primaries if each.side]
    # What went down comes first, so that a cut never leaves only the good news.
    told = primaries if len(primaries) == 1 else sorted(striking, key=lambda each: not each.is_setback)[:_MOST_TOLD]
    headline = list(map(_claim, told)) or [_nothing_clear(primaries)]
    if _is_uneven(status):
        headline = ["Don't rely on this result: units were not split as planned."]
    cautions = [_harm(each, each.comparison.variant in retired) for each in harms] + likely
    return Verdict(headline, cautions, told, [each for each in primaries if told and each not in told], units)


def other_verdicts(replayed: Replayed, at_stop: list[Effect]) -> list[str] | None:
    """What all of a table's rows show, where that is not what the stop showed. None if they have no say."""
    if not (replayed.whole and replayed.of_all_rows) or _is_uneven(replayed.status) or _is_uneven(replayed.whole):
        return None
    harmful = {
        each.comparison.variant for each in at_stop if each.finding.role == "guardrail" and each.finding.is_clear
    }
    sides = {each.label: each.side for each in at_stop}
    differing = [each for each in replayed.of_all_rows if each.side != sides[each.label]]
    # A variant that a guardrail has ruled out is no winner.
    told = [each for each in differing if each.is_setback or each.comparison.variant not in harmful]
    if not told and (differing or harmful):
        return None
    return [_claim(each) for each in sorted(told, key=lambda each: not each.is_setback)[:_MOST_TOLD]]


def _is_uneven(status: Status) -> bool:
    reason = status.stop.reason if status.stop else None
    return reason == "sample_ratio_mismatch" or "sample_ratio_mismatch" in status.warnings


def _claim(effect: Effect) -> str:
    estimate, hypothesis = effect.comparison.estimate, effect.finding.pair.rule.hypothesis
    if estimate is None or effect.comparison.ci_low is None:
        return _nothing_clear([effect])
    if hypothesis.null:
        return _worded("The effect of {variant} on {subject} is {}.", effect, effect.badge.text.lower())
    if effect.finding.is_clear:
        verb = "raises" if estimate > 0 else "lowers"
        return _worded("{variant} {} {subject} by {}.", effect, verb, effect.scale.size(abs(estimate)))
    if not effect.finding.is_one_sided:
        return _worded("{variant} shows no clear difference from {control} in {subject}.", effect)
    verb, other_side = ("raise", "below") if hypothesis.direction > 0 else ("lower", "above")
    if effect.is_contrary:
        return _worded("{variant} does not {} {subject}: its whole interval is {} 0.", effect, verb, other_side)
    return _worded("{variant} is not shown to {} {subject}.", effect, verb)


def _nothing_clear(primaries: list[Effect]) -> str:
    if all(each.comparison.ci_low is None for each in primaries):
        return "There is too little data for a verdict."
    return f"None of the {len(primaries)} primary comparisons has a clear result."


def _harm(effect: Effect, is_retired: bool = False) -> str:
    return _worded("{variant} harms {subject}{}.", effect, ", and was retired" if is_retired else "")


def _likely_harm(effect: Effect) -> str:
    return _worded("{variant} likely harms {subject}, though the guardrail did not fire.", effect)


def _worded(sentence: str, effect: Effect, *words: str) -> Markup:
    """A name in any script must not reorder the sentence around it."""
    control = effect.finding.experiment.variant_names[0]
    names = {"variant": effect.comparison.variant, "subject": effect.finding.subject, "control": control}
    return Markup(sentence).format(*words, **{key: Markup("<bdi>{}</bdi>").format(each) for key, each in names.items()})
