"""What a definition means, worked out slowly from the manual's words with none of the product's code.

Times are in seconds, and a metric is as in a definition, with its own window.
"""

from collections import Counter, defaultdict
from hashlib import blake2b
from math import fsum, log1p

AGGREGATES = {
    "any": any,
    "count": len,
    "sum": fsum,
    "first": lambda values: values[0] if values else None,
    "mean": lambda values: fsum(values) / len(values) if values else None,
    "max": lambda values: max(values, default=None),
}


def tie_break(name, unit):
    return blake2b(name.encode() + b"\xff" + str(unit).encode(), digest_size=8).digest()


def starts_of(assignments):
    """Each unit's start and variant."""
    found = {}
    for each in sorted(assignments, key=lambda a: (a["timestamp"], tie_break(a["variant"], a["unit_id"]))):
        found.setdefault(each["unit_id"], (each["timestamp"], each["variant"]))
    return found


def in_order(assignments, name="e"):
    starts = starts_of(assignments)
    return sorted(starts, key=lambda unit: (starts[unit][0], tie_break(name, unit)))


def originals(outcomes):
    """Each unit's outcomes in order, without the repeats."""
    by_unit, seen = defaultdict(list), set()
    for each in sorted(outcomes, key=lambda o: (o["timestamp"], o["value"])):
        identity = each["unit_id"], each["metric"], each.get("event_id")
        if identity[2] is None or identity not in seen:
            seen.add(identity)
            by_unit[each["unit_id"]].append(each)
    return by_unit


def seconds(metric, key):
    return int(metric.get(key, "0s").removesuffix("s"))


def window_of(metric, start):
    return range(begin := start + seconds(metric, "delay"), begin + seconds(metric, "window"))


def lookback_of(metric, start):
    return range(start - seconds(metric, "lookback"), start)


def names_of(metric):
    return [*metric.get("after", []), metric.get("event", metric["name"])]


def counting(metric, outcomes, span):
    """The values of one unit's originals that lie in the span, and after the funnel."""
    left, (*steps, name) = [each for each in outcomes if each["timestamp"] in span], names_of(metric)
    for step in steps:
        taken = next((each for each in left if each["metric"] == step), None)
        left = [each for each in left if taken and each is not taken and each["timestamp"] >= taken["timestamp"]]
    return [each["value"] for each in left if each["metric"] == name]


def value_of(metric, outcomes, span):
    value = AGGREGATES[metric["aggregate"]](counting(metric, outcomes, span))
    return None if value is None else min(max(value, metric.get("floor", value)), metric.get("cap", value))


def covariate_of(metric, outcomes, start):
    """From one unit's originals. It is 0 without a history."""
    span, factor = lookback_of(metric, start), max(1, seconds(metric, "lookback") / seconds(metric, "window"))
    if metric["aggregate"] == "any":
        return log1p(sum(map(bool, counting(metric, outcomes, span))))
    limits = {key: metric[key] * factor for key in ("floor", "cap") if key in metric}
    return (value_of(metric | limits, outcomes, span) or 0) if counting(metric, outcomes, span) else 0


def triggered(assignments, outcomes, name):
    """An assignment at its first such outcome, for each unit that has one at or after its own."""
    found = []
    for unit, (assigned, variant) in starts_of(assignments).items():
        own = (each["timestamp"] for each in outcomes if (each["unit_id"], each["metric"]) == (unit, name))
        if later := [time for time in own if time >= assigned]:
            found.append({"experiment_id": "e", "unit_id": unit, "variant": variant, "timestamp": min(later)})
    return found


def tallies(metrics, assignments, outcomes):
    """By outcome name and tally."""
    starts, kept = starts_of(assignments), [each for own in originals(outcomes).values() for each in own]
    found = Counter((each["metric"], "repeated") for each in outcomes)
    for each in kept:
        tally, readers = "unassigned", [metric for metric in metrics if each["metric"] in names_of(metric)]
        if start := starts.get(each["unit_id"]):
            spans = [span for m in readers for span in (window_of(m, start[0]), lookback_of(m, start[0])) if span]
            is_early = all(each["timestamp"] < span.start for span in spans)
            is_used = any(each["timestamp"] in span for span in spans)
            tally = "used" if is_used else "early" if is_early else "after_window"
        found.update({(each["metric"], "repeated"): -1, (each["metric"], tally): 1})
    return +found


def rows(metrics, assignments, outcomes):
    """Each value as (its window's end, metric, variant, value), in the order in which they count."""
    own, found = originals(outcomes), []
    for unit, (start, variant) in starts_of(assignments).items():
        for metric in metrics:
            window = window_of(metric, start)
            order = window.stop + seconds(metric, "grace"), tie_break("e", unit)
            found.append((order, (window.stop, metric["name"], variant, value_of(metric, own[unit], window))))
    return [row for _, row in sorted(found, key=lambda each: each[0])]
