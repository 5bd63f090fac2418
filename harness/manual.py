"""Writes the manual's reference tables from the code. `make docs` runs it, and a test fails if they are stale.

A table follows a comment such as `<!-- table: metrics -->`. A cell that the code gives as `BY_HAND` is written in
the page, and is kept by its row's first cell.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import get_args

import click
import yaml

from halfwidth.cli.main import halfwidth
from halfwidth.cli.options import LOGIN
from halfwidth.model.definition import Definition
from halfwidth.model.design_section import DesignSection
from halfwidth.model.metric import Metric
from halfwidth.model.results import AlertKind
from halfwidth.model.sources import Source
from halfwidth.pages.cures import CHECK, CURES
from halfwidth.runtime.worker import metrics
from halfwidth.stages.monitor.decision import NO_DOUBT

ROOT = Path(__file__).parents[1]
BY_HAND = None
UNWRITTEN = "(to be written)"
_TABLE = re.compile(r"^(<!-- table: ([\w ]+) -->\n\n\|.*\n\|.*\n)((?:\|.*\n)*)", re.MULTILINE)
_RANGE = re.compile(r"(; )?([-+.\de]+<=?)?x[<>]=?[-+.\de]+")
_NO_WARNING = "enough_enrolled", "more_units_needed", "definition_refused", "input_not_read", "internal_record_rejected"


def keys(section):
    for name, field in section.model_fields.items():
        default = field.get_default(call_default_factory=True)
        shown = f"`{str(default).lower() if isinstance(default, bool) else default}`"
        is_plain = isinstance(default, str | int | float)
        shown = "required" if field.is_required() else shown.replace(".0`", "`") if is_plain else ""
        yield f"`{name}`", shown, BY_HAND


def alerts():
    for kind in sorted(get_args(AlertKind)):
        doubt = "" if kind in (*NO_DOUBT, *_NO_WARNING) else "yes"
        yield f"`{kind}`", BY_HAND, CURES[kind].action.removesuffix(f" {CHECK}"), doubt


def rules():
    for group in yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())["groups"]:
        for rule in group["rules"]:
            yield f"`{rule['alert']}`", BY_HAND, rule["annotations"]["action"], rule["labels"]["severity"]


def prometheus_metrics():
    labels = {name: own for name, (own, _) in metrics.GAUGES.items()}
    labels |= {name: getattr(each, "_labelnames", ()) for name, each in metrics.REGISTRY._names_to_collectors.items()}
    for family in (*metrics.REGISTRY.collect(), *metrics.Gauges(list).collect()):
        if (name := family.name.removeprefix("halfwidth_")) != family.name:
            own = [each for each in labels.get(name, labels.get(family.name, ())) if each != "experiment"]
            yield f"`{name}{'_total' * (family.type == 'counter')}`", ", ".join(own), family.documentation


def commands():
    for name, command in halfwidth.commands.items():
        yield f"`{name}`", command.get_short_help_str(200)


def flags(is_login):
    """Each once, under the commands that take it in that sense."""
    takers, groups = defaultdict(list), defaultdict(list)
    for name, command in halfwidth.commands.items():
        for each in command.params:
            if isinstance(each, click.Option) and each.opts[0].startswith(LOGIN) == is_login:
                takers[_described(each, command)].append(name)
    for row, names in takers.items():
        groups["most commands" if len(names) > 9 else ", ".join(each for each in names if each != "doctor")].append(row)
    for names, rows in sorted(groups.items()):
        yield from (row if is_login else ("" if at else names, *row) for at, row in enumerate(rows))


def _described(option, command):
    if re.fullmatch(r"--\w+-topic", flag := option.opts[0]):
        return "`--NAME-topic`", "Use this topic for PREFIX.NAME, where the command reads or writes that."
    text = _RANGE.sub("", option.get_help_record(click.Context(command))[1]).replace("[]", "")
    choices = f"One of {', '.join(option.type.choices)}." if isinstance(option.type, click.Choice) else ""
    return f"`{flag}`", " ".join(f"{choices} {text}".split())


TABLES = {
    "experiment keys": lambda: keys(Definition),
    "metric keys": lambda: keys(Metric),
    "design keys": lambda: keys(DesignSection),
    "source keys": lambda: keys(Source),
    "alerts": alerts,
    "rules": rules,
    "metrics": prometheus_metrics,
    "commands": commands,
    "flags": lambda: flags(is_login=False),
    "login flags": lambda: flags(is_login=True),
}


def cells_of(row):
    return [cell.strip() for cell in row.split("|")[1:-1]]


def current(page):
    """The page's text, with its tables as the code has them."""

    def table(match):
        head, name, body = match.groups()
        written = {cells[0]: cells for cells in map(cells_of, body.splitlines())}
        rows = (
            [
                written.get(row[0], [UNWRITTEN] * len(row))[at] if cell is BY_HAND else cell
                for at, cell in enumerate(row)
            ]
            for row in TABLES[name]()
        )
        return head + "".join(f"| {' | '.join(row)} |\n" for row in rows)

    return _TABLE.sub(table, page.read_text())


if __name__ == "__main__":
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(current(page))
