"""Fills the templates. Everything that they are given is escaped, bar the charts."""

from collections.abc import Sequence
from importlib.resources import files
from math import ceil
from pathlib import Path
from typing import Literal
from urllib.parse import quote

import jinja2
import yaml

from halfwidth.model.errors import writing
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.pages import figures, sections
from halfwidth.pages.cures import CURES
from halfwidth.pages.effects import effects_of
from halfwidth.pages.overview import Overview, Statuses, ranked
from halfwidth.pages.verdict import verdict_of
from halfwidth.stages.monitor import summary

Kind = Literal["live", "report", "replay"]

ROWS_A_PAGE = 100
SCRIPT = (files(__package__) / "templates/live.js").read_text("utf-8")

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {"units": figures.count, "percent": figures.percent, "moment": figures.moment}
_templates.filters["in_query"] = lambda text: quote(text, safe="")
_templates.globals |= {"script": SCRIPT, "cures": CURES, "why": summary.WHY, "guards": summary.GUARDS}


def list_page(statuses: Statuses, search: str = "", page: int = 1) -> str:
    everything = ranked(statuses)
    found = [each for each in everything if search.casefold() in each.id.casefold()]
    pages = max(1, ceil(len(found) / ROWS_A_PAGE))
    page = min(max(page, 1), pages)
    return _templates.get_template("list.html").render(
        kind="live",
        rows=found[(page - 1) * ROWS_A_PAGE : page * ROWS_A_PAGE],
        total=len(everything),
        running=sum(bool(each.status and not each.status.stop) for each in everything),
        troubled=sum(each.is_in_trouble for each in everything),
        search=search,
        page=page,
        pages=pages,
    )


def notice_page(title: str, text: str) -> str:
    return _templates.get_template("notice.html").render(kind="live", title=title, text=text)


def experiment_page(status: Status, kind: Kind, notes: Sequence[str] = ()) -> str:
    """`notes` stand below the verdict."""
    experiment = Experiment.parse(status.definition)
    is_sealed = status.blind and status.stop is None
    effects = [] if is_sealed else effects_of(experiment, status.comparisons)
    retired = {each.name for each in status.variants if each.retired}
    return _templates.get_template("experiment.html").render(
        kind=kind,
        status=status,
        overview=Overview(status.experiment_id, status),
        control=experiment.variant_names[0],
        is_sealed=is_sealed,
        verdict=status.stop and verdict_of(status.stop, effects, retired),
        retired=retired,
        notes=notes,
        curves=list(sections.curves(experiment, status)),
        results=sections.results(effects, with_verdicts=status.stop is not None),
        segments=list(sections.segments(status, effects)),
        guardrails=[] if status.stop else list(sections.guardrails(experiment, status, retired)),
        caveats=summary.caveats(experiment, status.stop) if status.stop else [],
        definition=yaml.safe_dump(status.definition, sort_keys=False, allow_unicode=True),
    )


def write_report(path: Path, status: Status, kind: Kind = "report", notes: Sequence[str] = ()) -> None:
    page = experiment_page(status, kind, notes)
    with writing(path):
        path.write_text(page, "utf-8", errors="replace")
