"""What each warning is called on a page, and what to do about it."""

from typing import NamedTuple

from halfwidth.model.results import AlertKind


class Cure(NamedTuple):
    title: str
    action: str


_FLAGS = "Compare the flag service with the definition, and don't trust the result until you know why they differ."
_WINDOW = "If no outcome means 0, give the experiment a window, and the metric the aggregate any, count or sum."
CHECK = "Try the mended setting with halfwidth check."

CURES: dict[AlertKind, Cure] = {
    "sample_ratio_mismatch": Cure("Units are not split as planned", _FLAGS),
    "unplanned_variant": Cure("Units get a variant that has no share", _FLAGS),
    "multiple_variants": Cure("Units get several variants", _FLAGS),
    "missing_outcomes": Cure("Outcomes are missing unevenly", _WINDOW),
    "units_waiting": Cure("Many units have no outcome", _WINDOW),
    "late_outcomes": Cure("Outcomes come too late", "Send them sooner, or amend the experiment with a longer grace."),
    "heavy_tail": Cure(
        "One unit dominates a metric", "Read that metric's result with care, and replay the events with a cap."
    ),
    "tied_values": Cure("Many values are tied", "Give the metric a resolution, or another quantile."),
    "counted_past_deadline": Cure("Windows after the deadline count", "Replay the events with that deadline."),
    "assignments_expired": Cure(
        "Early assignments were missed",
        "The others still count. Next time apply the definition first, or keep the log for longer.",
    ),
    "outcomes_unavailable": Cure(
        "Some outcomes may be lost", "The other units still count. Raise the worker's --hold, or the topic's retention."
    ),
    "input_lost": Cure(
        "Some events are lost",
        "Check the result with halfwidth replay on your own copy of the events, or run it again.",
    ),
    "sources_changed": Cure(
        "The sources have changed", "If that alters these events, amend the experiment with exclude or starts_at."
    ),
    "input_not_read": Cure("An input topic is not read", "Give a worker that topic in --sources, or drop it."),
    "internal_record_rejected": Cure("An internal topic holds junk", "Find its producer, and take its right away."),
    "definition_refused": Cure("A definition was refused", "Do what its message says."),
    "no_assignments": Cure("No assignment has come", f"Check assigned_as and unit in the definition. {CHECK}"),
    "no_outcomes": Cure("No outcome has come", f"Check the metric's event against the names that are sent. {CHECK}"),
    "unmatched_outcomes": Cure(
        "Outcomes miss their units", f"Send the same id on both kinds of event, or set normalize_ids. {CHECK}"
    ),
    "mixed_ids": Cure(
        "Events use different ids", f"Name each kind in the source's ids, and choose one as unit. {CHECK}"
    ),
    "outcomes_outside_window": Cure(
        "Outcomes fall outside the window", f"Check the producers' clocks, the source's timezone and delay. {CHECK}"
    ),
    "unknown_variants": Cure("A variant is not defined", "Add it to variants. A share of 0 leaves it out on purpose."),
    "rejected_events": Cure("Events are rejected", "Read the reasons in the rejected topic, and mend their producer."),
    "conflicting_repeats": Cure("Different outcomes share an id", "Take event_id from a field that tells them apart."),
    "zero_values": Cure("Outcomes of 0 count as none", "If they are conversions, use aggregate count with cap 1."),
    "no_values": Cure("Outcomes have no value", "Send the amount as value, or name its field in the source."),
    "negative_values": Cure("Negative outcomes count as conversions", "Give refunds a name of their own."),
    "shared_event_id": Cure("Many units share an event id", "Take event_id from a field that tells outcomes apart."),
    "duplicate_outcomes": Cure("Outcomes stand twice", "Remove the copies, or send an event_id with each outcome."),
    "future_assignments": Cure("Assignments are dated ahead", f"Check the producer's clock and its timezone. {CHECK}"),
    "outcomes_silent": Cure(
        "Outcomes fell silent",
        "Find out why. If they are lost, add the exclude line to the definition and apply --amend.",
    ),
    "unexpected_mean": Cure("A mean is far from its baseline", "Look at the data on the page, and at some raw events."),
    "imbalance_before_start": Cure(
        "The variants differ before their start", "Check when the assignment is logged, and how units are bucketed."
    ),
    "covariate_imbalance": Cure(
        "A covariate differs between variants", "Check that it is always sent, and measured before the assignment."
    ),
    "no_attributes": Cure("A segment is empty", "Send that attribute with the assignments."),
    "variant_retired": Cure("A variant does harm", "Switch it off in your flag service."),
    "unwatched_direction": Cure(
        "A guardrail moved the way that is not watched",
        "If that is harm, switch the variant off. Always give `better`.",
    ),
    "not_a_rate": Cure("A rate has amounts", "Mend the column or the aggregate, and replay it again."),
    "enough_enrolled": Cure(
        "Enough units are enrolled", "Stop adding new units. Keep the variants on for the others until the time given."
    ),
    "more_units_needed": Cure("More units are needed", "Add new units again."),
}
FOR_A_TABLE: dict[AlertKind, str] = {
    "sample_ratio_mismatch": "Check that the rows are in order of arrival, that none are missing, and the shares.",
    "unplanned_variant": "Compare the rows' times with the definition's phases.",
    "missing_outcomes": "Write 0 for the units that had no outcome, and replay it again.",
    "heavy_tail": "Give the metric, or its denominator, a cap, and replay it again.",
    "variant_retired": "Don't ship it.",
    "no_attributes": "Fill that column.",
}
