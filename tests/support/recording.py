"""What passes between the stages, for tests that run one of them again."""

import random
from collections import defaultdict

from harness.events import Bench, assignment, outcome, windowed

HOLD = 10


class Recording(Bench):
    def __init__(self, **options):
        self.sent = defaultdict(list)  # by topic: each record's time and value
        super().__init__(**options)

    def _append(self, outputs):
        for each in outputs:
            self.sent[each.stream].append((self.now, each.value))
        super()._append(outputs)


def a_minute_of_traffic():
    """Experiments come and stop, windows close at every tick, a busy unit needs pages, and events expire."""
    bench, draw = Recording(hold=HOLD), random.Random(1)
    for second in range(60):
        if second % 5 == 0:
            bench.apply(windowed("sum", id=f"e{second}", assigned_as="e", window="3s", grace="1s", max_units=200))
        units = [f"{second}-{number}" for number in range(20)]
        bench.assign(*(assignment(unit, draw.choice("ab"), second) for unit in units))
        bench.observe(*(outcome(unit, draw.random(), second) for unit in units + ["0-0"] * 50))
        bench.wait(1)
    assert len(bench.stops) > 5
    return bench
