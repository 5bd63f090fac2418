"""Fills the templates. Everything that they are given is escaped, bar the charts."""

import re
from importlib.resources import files
from math import ceil
from pathlib import Path
from typing import Literal
from urllib.parse import quote

import jinja2
import yaml
from markupsafe import Markup, escape

from halfwidth.model.errors import writing
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.pages import figures, sections
from halfwidth.pages.cures import CURES
from halfwidth.pages.effects import effects_of
from halfwidth.pages.overview import Overview, Statuses, ranked
from halfwidth.pages.replayed import Replayed
from halfwidth.pages.verdict import UNDECIDED, other_verdicts, verdict_of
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
_templates.filters |= {
    "count": figures.count,
    "units": summary.units,
    "percent": figures.percent,
    "moment": figures.moment,
    "in_query": lambda text: quote(text, safe=""),
    "with_code": lambda text: Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text)))),
}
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


def experiment_page(status: Status, kind: Kind, replayed: Replayed | None = None) -> str:
    experiment = Experiment.parse(status.definition)
    is_sealed = status.blind and status.stop is None
    is_final = status.stop is not None or kind == "replay"
    is_judged = status.stop is not None or (is_final and not experiment.design.reads_the_estimate)
    effects = [] if is_sealed else effects_of(experiment, status.comparisons)
    of_all_rows = replayed.of_all_rows if replayed else []
    alone = [each for each in effects if not (of_all_rows and each.finding.role == "primary")]
    retired = {each.name for each in status.variants if each.retired}
    return _templates.get_template("experiment.html").render(
        kind=kind,
        status=status,
        overview=Overview(status.experiment_id, status),
        control=experiment.variant_names[0],
        is_sealed=is_sealed,
        is_final=is_final,
        is_judged=is_judged,
        verdict=verdict_of(status, effects) if is_judged else UNDECIDED,
        retired=retired,
        replayed=replayed,
        other_verdicts=replayed and other_verdicts(replayed, effects),
        against_all_rows=list(sections.against_all_rows(effects, of_all_rows)),
        slowest=list(summary.slowest(experiment, status)),
        curves=list(sections.curves(experiment, status, effects)),
        results=sections.results(alone, with_verdicts=is_judged),
        has_percentages=any(each.converted for each in effects),
        segments=list(sections.segments(status, effects)),
        guardrails=[] if is_final else list(sections.guardrails(experiment, status, retired)),
        caveats=summary.caveats(experiment, status.stop or status) if is_final else [],
        definition=yaml.safe_dump(status.definition, sort_keys=False, allow_unicode=True),
    )


def write_report(path: Path, status: Status, replayed: Replayed | None = None) -> None:
    page = experiment_page(status, "replay" if replayed else "report", replayed)
    with writing(path):
        path.write_text(page, "utf-8", errors="replace")
