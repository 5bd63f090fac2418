"""Prints a made-up shop's events, for docs/tutorial.md.

They are the five days of a test in which one-click checkout lifts 10% to 13%, or with `past` the two weeks before it.
"""

import json
import random
import sys
from datetime import UTC, datetime, timedelta

RATES = {"control": 0.10, "one_click": 0.13}
LAUNCH = datetime(2026, 3, 2, tzinfo=UTC)


def show(kind: str, visitor: int, at: datetime, **fields: object) -> None:
    print(json.dumps({"type": kind, "user": {"id": f"u{visitor}"}, "at": at.isoformat(), **fields}))


draw = random.Random(1).random
for visitor in range(-28_000, 0) if sys.argv[1:] == ["past"] else range(10_000):
    came, group = LAUNCH + timedelta(seconds=43 * visitor), "control" if visitor < 0 or draw() < 0.5 else "one_click"
    if visitor >= 0:
        show("exposure", visitor, came, test="checkout", group=group)
    show("page_view", visitor, came + timedelta(seconds=5), page="/cart")
    if draw() < RATES[group]:
        show("order", visitor, came + timedelta(seconds=int(1800 * draw())), order_id=f"o{visitor}", total=25)
