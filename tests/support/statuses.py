"""Statuses for the page's tests, as the real stages publish them."""

import html
import re

import numpy as np

from harness.events import Bench, assignment, definition, outcome

NAMES = ["<img src=x onerror=alert(1)>", "$x^2$ & #000001", "dev 👩‍💻", "می‌خواهم", "結帳"]


def shop(units, variants=("a", "b"), lift=0.1, **keys):
    """It has a rate, a guardrail and a relative secondary metric, and stops near 2,000 units with two variants."""
    metrics = [
        {"name": "bought", "aggregate": "any"},
        {"name": "spent", "event": "bought", "aggregate": "sum", "role": "secondary", "relative": True},
        {"name": "error", "aggregate": "any", "role": "guardrail", "better": "lower", "margin": 0.05},
    ]
    shape = {"variants": dict.fromkeys(variants, 1), "window": "2s", "grace": "1s", "segments": ["country"]}
    defined = definition({"half_width": 0.04}, metrics=metrics, **shape | keys)
    bench, random = Bench(defined), np.random.default_rng(1)
    for first in range(0, units, 200):
        at = bench.now // 10**6 - 1_780_000_000
        for_units = [(f"u{n}", n % len(variants)) for n in range(first, first + 200)]
        bench.assign(
            *(
                assignment(unit, variants[place], at, experiment_id=defined["id"])
                | {"attributes": {"country": ["DE", NAMES[0]][random.integers(2)]}}
                for unit, place in for_units
            )
        )
        bought = (unit for unit, place in for_units if random.random() < 0.2 + lift * (place == 1))
        bench.observe(*(outcome(unit, round(random.lognormal(3, 0.5), 2), at, metric="bought") for unit in bought))
        bench.observe(*(outcome(unit, 1, at, metric="error") for unit, _ in for_units if random.random() < 0.1))
        bench.wait(1)
    bench.wait(5)
    return bench.status(defined["id"])


def text_of(page, section=None):
    part = re.search(rf'<section id="{section}".*?</section>', page, re.S)[0] if section else page.split("<main>")[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", re.sub("</?bdi>", "", part))).split())
