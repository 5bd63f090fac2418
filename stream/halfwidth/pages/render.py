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

from halfwidth.model import figures
from halfwidth.model.errors import writing
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.pages import sections
from halfwidth.pages.cures import CURES, FOR_A_TABLE
from halfwidth.pages.overview import Overview, Statuses, ranked, unread
from halfwidth.pages.replayed import Replayed
from halfwidth.stages.monitor import summary
from halfwidth.stages.monitor.conclusion import GUARDS, Conclusion
from halfwidth.stages.monitor.findings import BADGES, Tone, findings_of

Kind = Literal["live", "report", "replay"]

ROWS_A_PAGE = 100
SCRIPT = (files(__package__) / "templates/live.js").read_text("utf-8")
_RIGHT_TO_LEFT = "\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc"


def _prose(text: str) -> Markup:
    """A sentence that holds keys and users' names. A name in any script must not reorder the words around it."""
    with_code = re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text)))
    return Markup(re.sub(f"[{_RIGHT_TO_LEFT}]([ \u200c\u200d]*[{_RIGHT_TO_LEFT}])*", r"<bdi>\g<0></bdi>", with_code))


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "count": figures.count,
    "units": figures.units,
    "percent": figures.percent,
    "moment": figures.moment,
    "in_query": lambda text: quote(text, safe=""),
    "prose": _prose,
}
_templates.globals |= {"script": SCRIPT, "cures": CURES, "badges": BADGES, "guards": GUARDS, "toned": lambda tone: tone}


def list_page(statuses: Statuses, search: str = "", page: int = 1) -> str:
    everything = ranked(statuses)
    found = [each for each in everything if each.matches(search)]
    pages = max(1, ceil(len(found) / ROWS_A_PAGE))
    page = min(max(page, 1), pages)
    return _templates.get_template("list.html").render(
        kind="live",
        rows=found[(page - 1) * ROWS_A_PAGE : page * ROWS_A_PAGE],
        total=len(everything),
        running=sum(bool(each.status and not each.status.stop) for each in everything),
        troubled=sum(each.is_in_trouble for each in everything),
        concerned=sum(bool(each.concerns) and not each.is_in_trouble for each in everything),
        banner=unread(statuses.values()),
        search=search,
        page=page,
        pages=pages,
    )


def notice_page(title: str, text: str) -> str:
    return _templates.get_template("notice.html").render(kind="live", title=title, text=text, banner="")


def experiment_page(status: Status, kind: Kind, replayed: Replayed | None = None) -> str:
    experiment = Experiment.parse(status.definition)
    is_sealed = status.blind and status.stop is None
    conclusion = Conclusion(experiment, status) if status.stop or kind == "replay" else None
    status, lead = (conclusion.status, (replayed or conclusion).lead) if conclusion else (status, None)
    findings = [] if is_sealed else findings_of(experiment, status.comparisons)
    retired = {each.name for each in status.variants if each.retired}
    is_shaky = "sample_ratio_mismatch" in status.warnings or status.doubts or (replayed and replayed.is_contradicted)
    for_a_table = FOR_A_TABLE if replayed and replayed.rows else {}

    def toned(tone: Tone) -> Tone:
        return "plain" if tone == "good" and is_shaky else tone

    return _templates.get_template("experiment.html").render(
        kind=kind,
        status=status,
        banner=unread([status]),
        overview=Overview(status.experiment_id, status),
        control=experiment.variant_names[0],
        is_sealed=is_sealed,
        is_final=conclusion is not None,
        conclusion=conclusion,
        lead=lead,
        retired=retired,
        replayed=replayed,
        findings=findings,
        toned=toned,
        subject=lambda each: experiment.subject(each.metric, each.variance_removed != 0),
        cure=lambda kind: for_a_table.get(kind) or CURES[kind].action,
        slowest=summary.slowest(experiment, status),
        delays=[*summary.no_date(experiment, status), *summary.delays(status)],
        amendments=[] if conclusion else list(summary.amendments(status)),
        curves=list(sections.curves(experiment, status, findings)),
        results=sections.results(findings, replayed.of_all_rows if replayed else [], toned if conclusion else None),
        segments=list(sections.segments(status, findings, toned)),
        guardrails=[] if conclusion else list(sections.guardrails(experiment, status, retired)),
        traffic=list(sections.traffic(experiment, status)),
        values=list(sections.values(experiment, status)),
        caveats=summary.caveats(experiment, status.stop or status) if conclusion else [],
        definition=yaml.safe_dump(status.definition, sort_keys=False, allow_unicode=True),
    )


def write_report(path: Path, status: Status, replayed: Replayed | None = None) -> None:
    page = experiment_page(status, "replay" if replayed else "report", replayed)
    with writing(path):
        path.write_text(page, "utf-8", errors="replace")
