"""Each example takes simulated shoppers through the three stages, and stops for its own reason."""

from pathlib import Path

import numpy as np
import pytest

from halfwidth import load_experiment
from halfwidth.model.events import Assignment, Outcome
from halfwidth.stages.ingest.readers import Events
from harness.events import replay_of

FOLDER = Path(__file__).parents[1] / "examples"
REASONS = {
    "click-rate": "precision_reached",
    "conversion": "precision_reached",
    "funnel": "precision_reached",
    "guarded-rollout": "guardrail",
    "load-time": "precision_reached",
    "no-worse": "power_reached",
    "ramp": "precision_reached",
    "revenue": "precision_reached",
    "revenue-history": "precision_reached",
    "slowest-loads": "precision_reached",
    "several-variants": "precision_reached",
    "stop-early": "significant",
}


def shoppers(experiment, count=70_000):
    random, events, start = np.random.default_rng(1), Events(), 1_780_000_000_000_000
    starts = (experiment.starts_at or start) + np.arange(count) * (30 if experiment.cycle else 1) * 10**6
    choices = np.array([random.choice(len(shares), count, p=shares) for shares in experiment.allocation.shares])
    variants = choices[experiment.allocation.phases_of(starts), np.arange(count)]
    views, spend, treated = random.integers(1, 4, count), random.lognormal(3, 0.7, count), variants > 0
    counts = {"view": views, "click": random.binomial(views, 0.5), "load_ms": np.ones(count, int)}
    for name, rate in ("purchase", 0.09 + 0.015 * treated), ("signup", 0.2), ("error", 0.02 + 0.03 * treated):
        counts[name] = (random.random(count) < rate).astype(int)
    for unit, variant in enumerate(variants):
        at, before = int(starts[unit]), {"spend_before": float(spend[unit])}
        events.assignments.append(
            Assignment(
                experiment.id,
                str(unit),
                experiment.variant_names[variant],
                at,
                before,
                None,
                {"platform": str(unit % 3)},
            )
        )
        for name in experiment.events:
            value = float(spend[unit]) * (20 if name == "load_ms" else 1)
            events.outcomes += [Outcome(str(unit), name, value, at + 1 + n) for n in range(counts[name][unit])]
    return events


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.yaml")), ids=lambda path: path.stem)
def test_an_example_stops(path):
    experiment = load_experiment(path)
    stop = replay_of(experiment, shoppers(experiment)).stop
    assert (stop.reason, stop.warnings) == (REASONS[path.stem], [])
    assert all(metric.better for metric in experiment.metrics)
