"""Prints five days of a made-up shop's events, for docs/tutorial.md. One-click checkout lifts 10% to 13%."""

import json
import random
from datetime import UTC, datetime, timedelta

RATES = {"control": 0.10, "one_click": 0.13}
LAUNCH = datetime(2026, 3, 2, tzinfo=UTC)


def show(kind: str, visitor: int, at: datetime, **fields: object) -> None:
    print(json.dumps({"type": kind, "user": {"id": f"u{visitor}"}, "at": at.isoformat(), **fields}))


draw = random.Random(1).random
for visitor in range(10_000):
    came, group = LAUNCH + timedelta(seconds=43 * visitor), "control" if draw() < 0.5 else "one_click"
    show("exposure", visitor, came, test="checkout", group=group)
    show("page_view", visitor, came + timedelta(seconds=5), page="/cart")
    if draw() < RATES[group]:
        show("order", visitor, came + timedelta(seconds=int(1800 * draw())), order_id=f"o{visitor}", total=25)
