"""The forecast's error on a shop's real orders: `python -m benchmarks.forecast ORDERS.csv`.

The file has the columns unit_id, timestamp and value. A customer enrols at an order, and is then watched for a week.
Each launch gets the half-width at which its enrolment ends on about day 14.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from pathlib import Path

import click
import numpy as np
import pandas as pd

from halfwidth.model.events import Assignment, Outcome
from halfwidth.model.experiment import Experiment
from halfwidth.model.times import DAY, SECOND, from_datetime
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.rehearsal import Rehearsal, to_read
from halfwidth.offline.selection import Origin, Selection
from halfwidth.stages.ingest.readers import Events
from harness.events import replay_of, windowed

METRICS = {"capped revenue": {"aggregate": "sum", "cap": 1000}, "conversion": {"aggregate": "any"}}
DAYS = 1, 3, 5, 8, 11


def defined(metric, half_width=1e-9, **keys):
    design = {"half_width": half_width, "min_units": 50, "min_events": 10}
    return Experiment.parse(windowed("sum", window="7d", metrics=[{"name": "m"} | metric], design=design, **keys))


def outcomes(orders, since, until):
    return [
        Outcome(str(u), "m", v, t)
        for u, t, v in orders.query("@since <= time < @until")[["unit_id", "time", "value"]].itertuples(index=False)
    ]


def launched(orders, launch, days=45, history=0):
    """The events of an experiment without an effect."""
    starts = orders.query("@launch <= time < @launch + @days * @DAY").groupby("unit_id").time.min() + SECOND
    variants = np.random.default_rng(launch // DAY).choice(["a", "b"], len(starts)).tolist()
    assignments = [
        Assignment("e", str(unit), each, start) for (unit, start), each in zip(starts.items(), variants, strict=True)
    ]
    return Events(assignments, outcomes(orders, launch - history, launch + (days + 8) * DAY))


def rehearsed(orders, experiment, launch):
    """Four weeks earlier, on the orders up to this launch."""
    with EventLog(Selection(to_read(experiment, "m"))) as log:
        log.add([log.selection.of_events(Origin("orders"), Events([], outcomes(orders, launch - 29 * DAY, launch)))])
        return Rehearsal(experiment, log, "m", None).run(launch - 28 * DAY)


def reached_on_day_14(metric, events, launch):
    def has_stopped(half_width):
        return replay_of(defined(metric, half_width), events, launch + 21 * DAY).stop is not None

    widths = (
        np.geomspace(1, 4, 128) * replay_of(defined(metric), events, launch + 21 * DAY).comparisons[0].std_error * 1.8
    )
    return float(widths[bisect_left(widths, True, hi=len(widths) - 1, key=has_stopped)])


def errors(orders, metric, launch):
    """By row of the table: the errors in units and in days, and whether the range holds."""
    events = launched(orders, launch)
    half_width = reached_on_day_14(metric, events, launch)
    if (stop := replay_of(defined(metric, half_width), events).stop) is None:
        return
    day, past = (
        (from_datetime(stop.last_unit_at) - launch) / DAY,
        rehearsed(orders, defined(metric, half_width), launch),
    )
    units, days = past.units or past.shortfall.units_needed, past.enrolment_days or past.shortfall.enrolment_days
    yield (
        "A rehearsal of four weeks earlier",
        (abs((units or np.inf) / stop.n - 1), abs((days or np.inf) - day), np.nan),
    )
    with_baseline = defined(metric | {"baseline": past.baselines.get("m")}, half_width)
    for today in (each for each in DAYS if each < day):
        if (forecast := replay_of(with_baseline, events, launch + today * DAY).forecast) is None:
            continue
        dates = forecast.enrolment_ends_low, forecast.enrolment_ends_at, forecast.enrolment_ends_high
        low, at, high = ((from_datetime(each) - launch) / DAY if each else np.inf for each in dates)
        yield (
            f"With its baseline, on day {today}",
            (abs(forecast.units / stop.n - 1), abs(at - day), low <= day <= high),
        )
        if today == DAYS[0]:
            yield "The top of the units' range is enough, on day 1", (np.nan, np.nan, forecast.high >= stop.n)


def saved(orders, metric, launch, version):
    experiment = defined(metric | {"lookback": "91d"}).with_lookback_version(version)
    return replay_of(experiment, launched(orders, launch, 28, 91 * DAY)).precision[0].variance_removed


@click.command()
@click.argument("path", type=click.Path(exists=True, path_type=Path))
def main(path: Path) -> None:
    orders = pd.read_csv(path)
    orders["time"] = (pd.to_datetime(orders.timestamp) - pd.Timestamp(0)) // pd.Timedelta("1us")
    first, last, rows = int(orders.time.min()) // DAY * DAY, int(orders.time.max()), defaultdict(list)
    days = set(orders.time // DAY)  # a launch needs a day on which the shop is open
    for launch in (each for each in range(first + 63 * DAY, last - 35 * DAY, 6 * DAY) if each // DAY in days):
        for row, figures in (each for metric in METRICS.values() for each in errors(orders, metric, launch)):
            rows[row].append(figures)
    click.echo("| forecast | cases | units are off by | the date is off by | holds |\n|---|--:|--:|--:|--:|")
    for row, figures in rows.items():
        units, off, holds = np.array(figures, float).T
        cells = f"| {row} | {len(units)} | {np.median(units):.0%} | {np.median(off):.1f} days | {holds.mean():.0%} |"
        click.echo(re.sub("nan(%| days) ", "", cells))
    for name, metric in METRICS.items():
        launches = range(first + 91 * DAY, last - 35 * DAY, 14 * DAY)
        old, new = (np.median([saved(orders, metric, each, version) for each in launches]) for version in (1, 2))
        click.echo(
            f"91 days of history remove {new:.0%} of the variance of {name}, and with the old covariate {old:.0%}"
        )


if __name__ == "__main__":
    main()
