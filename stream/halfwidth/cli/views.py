"""Results as a terminal shows them. Users' text is never read as markup, and can't carry an escape code."""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec
import numpy as np
from rich import box
from rich.console import Console, Group, RenderableType
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from halfwidth.model.errors import InputError, is_printable
from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import Scale, moment
from halfwidth.model.results import Comparison, EventTallies, Precision, Segment, SegmentValue, Status, Tallies
from halfwidth.pages.overview import Overview, unread
from halfwidth.stages.monitor.conclusion import Conclusion, Lead
from halfwidth.stages.monitor.findings import BADGES, Finding, Tone, findings_of
from halfwidth.stages.monitor.summary import details
from halfwidth.stats.arrays import Floats

if TYPE_CHECKING:
    from halfwidth.offline.explanation import Event, Explanation
    from halfwidth.offline.wiring_check import Wiring
    from halfwidth.pages.replayed import Replayed

_MOST_TOLD = 4
_COLOURS: dict[Tone, str] = {"good": "green", "bad": "red", "notable": "blue", "plain": ""}

# Into a pipe, nothing is wrapped, so that a line can be searched for.
console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 1000)
errors = Console(markup=False, emoji=False, highlight=False, stderr=True)


def print_json(value: object) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(value)))


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int | None], None]]:
    """A bar on standard error, where that is a terminal. The block reports what is done of how much."""
    if not errors.is_terminal:  # before rich 14.3, even a disabled bar prints an empty line
        yield lambda done, total: None
        return
    with Progress(console=errors, transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def pilot(experiment: Experiment, paths: Sequence[Path], renamed: Mapping[str, str], encoding: str | None) -> Floats:
    """Read a table of past units, and say what is missing from it."""
    from halfwidth.offline.files.opening import Opener
    from halfwidth.offline.pilot import read_pilot  # only now, as pyarrow is slow to load

    with progress("Reading") as on_progress:
        values, notes = read_pilot(experiment, paths, renamed, Opener(encoding), on_progress)
    print_notes(notes)
    for name, missing in zip(experiment.column_names, np.isnan(values).sum(axis=0), strict=False):
        if missing:
            errors.print(plain(f"{name}: {missing:,} of {len(values):,} rows have no value"))
    return values


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        errors.print(plain(note), soft_wrap=True)


def plain(text: str, style: str = "") -> Text:
    return Text("".join(each if is_printable(each) else repr(each)[1:-1] for each in text), style)


def table(headers: Iterable[str], rows: Iterable[Iterable[str]], names: int = 1) -> Table:
    """The first `names` columns hold text, and the others numbers."""
    built = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, header in enumerate(headers):
        built.add_column(header, justify="left" if index < names else "right", overflow="fold")
    for row in rows:
        built.add_row(*map(plain, row))
    return built


def figure(value: float | None, spec: str = ".4g") -> str:
    return "-" if value is None else format(value, spec)


def of_statuses(statuses: Mapping[str, Status | None], in_detail: bool) -> RenderableType:
    """None stands for an experiment that no worker has taken up."""
    if not statuses:
        return plain("There are no experiments. Publish one with `halfwidth apply FILE`.")
    if in_detail:
        ((name, status),) = statuses.items()
        return of_status(status) if status else plain(f"{name} is pending: no worker has taken it up yet.")
    headers = "experiment", "decision", "state", "enrolled", "units", "progress", "forecast", "ends", "warnings"
    listed = table(headers, ([name, *_overview(Overview(name, each))] for name, each in statuses.items()), names=3)
    return Group(plain(text, "bold red"), Text(), listed) if (text := unread(statuses.values())) else listed


def of_status(status: Status, replayed: "Replayed | None" = None) -> RenderableType:
    try:
        experiment = Experiment.parse(status.definition)
    except InputError:  # as from a worker of a later release
        return plain(status.summary, "bold")
    parts: list[RenderableType] = [plain(status.summary, "bold")]
    if conclusion := Conclusion(experiment, status) if status.stop or status.decision else None:
        status, parts = conclusion.status, [_conclusion(conclusion, (replayed or conclusion).lead)]
    if status.unread_since:
        parts.insert(0, plain(unread([status]), "bold red"))
    if replayed and (notes := list(notes_of(replayed))):
        parts.append(Group(*map(plain, notes)))
    parts += _tables(experiment, status)
    if remarks := list(_notes(status, conclusion is None)):
        parts.append(Group(*remarks))
    return Group(parts[0], *(line for part in parts[1:] for line in (Text(), part)))


def _conclusion(conclusion: Conclusion, lead: Lead) -> RenderableType:
    colours = _COLOURS if lead.tone == "good" else _COLOURS | {"good": ""}
    return Group(
        plain(f"{conclusion.status.experiment_id}: {lead.headline}", f"bold {colours[lead.tone]}"),
        plain(f"{lead.reason} {lead.action}", "bold"),
        Text(),
        *(plain(f"{badge.text}:", colours[badge.tone]) + plain(f" {text}") for badge, text in conclusion.lines),
        *(plain(text, "yellow" if text.startswith("Warning") else "") for text in details(conclusion)),
    )


def _tables(experiment: Experiment, status: Status) -> Iterator[RenderableType]:
    variants = (
        [each.name, "retired" if each.retired else f"{each.planned_share:.1%}", f"{each.enrolled:,}", f"{each.n:,}"]
        for each in status.variants
    )
    yield table(["variant", "planned", "enrolled", "counted"], variants)
    if status.stop is None:
        rows = (
            [_metric(experiment, each), each.variant, *map(scale.half_width, widths), guard or "-"]
            for each in status.precision
            for widths in [(each.half_width, each.target_half_width)]
            for scale in [Scale.of(experiment.metric(each.metric).relative, each.is_rate)]
            for guard in ["windows" if status.waits_for_windows and each.guard == "min_units" else each.guard]
        )
        yield table(["metric", "variant", "half-width", "target", "guard"], rows, names=2)
    findings = {(f.comparison.metric, f.comparison.variant): f for f in findings_of(experiment, status.comparisons)}
    if findings:
        headers = "metric", "variant", "control", "treatment", "change", "interval", "p"
        yield table(headers, map(_comparison, findings.values()), names=2)
    for each in (status.stop or status).segments:
        if each.values or each.too_little_data:
            yield _segment(each, findings[each.metric, each.variant])
    if status.tallies.events:
        yield _outcomes(status.tallies)


def notes_of(replayed: "Replayed") -> Iterator[str]:
    """With the flags that would change what they tell of."""
    if replayed.saving:
        yield replayed.saving
    for each in sorted(replayed.of_all_rows, key=lambda each: (each.verdict != "worse", -each.size))[:_MOST_TOLD]:
        yield f"All the rows give, for {each.label}: {each.figures}. Their verdict: {each.badge.text.lower()}."
    yield from replayed.later_warnings + replayed.notes
    if replayed.order != "time":
        yield "To order the rows by date, give --time-column."
    if replayed.status.tallies.windows_past_data:
        yield "To leave out the windows that end after the last event, give --until."


def of_wiring(wiring: "Wiring") -> RenderableType:
    enrolled = ", ".join(f"{count:,} in {name}" for name, count in wiring.enrolled.items())
    return Group(
        plain(f"{wiring.experiment_id} enrols {enrolled}.", "bold"),
        Text(),
        _outcomes(wiring.tallies),
        Text(),
        *_counts(wiring.tallies),
        *(plain(f"Matched nothing: {text}", "yellow") for text in wiring.unmatched_filters),
        *(plain(f"Note: {text}") for text in wiring.notes),
        *(plain(f"Note ({kind}): {text}") for kind, text in wiring.advice.items()),
        *(plain(f"Warning ({kind}): {text}", "yellow") for kind, text in wiring.warnings.items()),
        *([] if wiring.warnings else [plain("No warnings.", "green")]),
    )


def of_explanation(unit: "Explanation") -> RenderableType:
    def place(each: "Event") -> str:
        return f"{each.topic}-{each.partition}, offset {each.offset}" if each.topic else f"{each.file}, row {each.row}"

    events = (
        [_time(e.time), e.kind, e.name or "(hidden)", e.tally, place(e), figure(e.value, ".12g")] for e in unit.events
    )
    parts: list[RenderableType] = [table(["time", "event", "name", "tally", "from", "value"], events, names=5)]
    if unit.values:
        values = ([each.name, _time(each.begins), _time(each.ends), figure(each.value, ".12g")] for each in unit.values)
        parts += [Text(), table(["metric", "from", "until", "value"], values, names=3)]
    start = "".join(
        f" {word} {each}" for word, each in (("in", unit.variant), ("at", unit.start and _time(unit.start))) if each
    )
    ending = "It is counted." if unit.counted else f"It is not counted: {unit.reason}."
    return Group(plain(f"{unit.unit_id}{f' started{start}.' if start else ':'} {ending}", "bold"), Text(), *parts)


def _time(moment: datetime | None) -> str:
    return "-" if moment is None else moment.isoformat().replace("+00:00", "Z")


def of_verdicts(verdicts: list[dict[str, Any]]) -> RenderableType:
    def detail(verdict: dict[str, Any]) -> str:
        return verdict.get("reason") or " ".join(f"{name}={value}" for name, value in verdict["event"].items())

    rows = ([f"{each['source']}:{each['offset']}", each["read_as"], detail(each)] for each in verdicts)
    totals = ", ".join(f"{kind}: {count}" for kind, count in Counter(each["read_as"] for each in verdicts).items())
    return Group(table(["record", "read as", ""], rows, names=3), Text(), plain(totals or "There are no records."))


def _overview(overview: Overview) -> list[str]:
    if (status := overview.status) is None:
        return ["-", "pending", *"------"]
    holder = "cycle" if status.waits_for_cycle else status.guard
    state = status.stop.reason if status.stop else f"held by {holder}" if holder else "running"
    state = "not watched" if status.unread_since else "waits for windows" if status.waits_for_windows else state
    forecast = figure(status.forecast.units if status.forecast else None, ",")
    progress = figure(status.progress, ".0%")
    decision, warnings = overview.decision.text if overview.decision else "-", ", ".join(status.warnings)
    warnings = warnings or (f"needs a look: {'; '.join(overview.concerns)}" if overview.concerns else "-")
    end = overview.end
    ends = f"{'' if status.stop else f'{end.note.lower()} '}{moment(end.at)}" if end and end.at else "-"
    return [decision, state, f"{overview.enrolled:,}", f"{overview.units:,}", progress, forecast, ends, warnings]


def _metric(experiment: Experiment, each: Precision | Comparison) -> str:
    subject = experiment.subject(each.metric, each.variance_removed != 0)
    return subject if each.role == "primary" else f"{subject} ({each.role})"


def _comparison(finding: Finding) -> list[str]:
    each, scale = finding.comparison, finding.scale
    p_value = figure(each.p_value, ".2g")
    if each.adjusted_p_value not in (None, each.p_value):
        p_value += f" (adjusted {each.adjusted_p_value:.2g})"
    changes = scale.change(each.estimate), scale.range(each.ci_low, each.ci_high)
    return [_metric(finding.experiment, each), each.variant, *finding.means, *changes, p_value]


def _segment(segment: Segment, whole: Finding) -> RenderableType:
    def row(each: SegmentValue) -> list[str]:
        changes = whole.scale.change(each.estimate), whole.scale.range(each.ci_low, each.ci_high)
        return [each.value, BADGES[each.verdict].text, f"{each.control_n + each.variant_n:,}", *changes]

    others = ([value, BADGES["too_little_data"].text, f"{n:,}"] for value, n in segment.too_little_data.items())
    return Group(
        plain(f"{whole.label}, by {segment.name} (p = {figure(segment.heterogeneity_p_value, '.2g')})"),
        table(["value", "verdict", "units", "change", "interval"], [*map(row, segment.values), *others], names=2),
    )


def _notes(status: Status, is_running: bool) -> Iterator[Text]:
    for each in status.precision:
        name = f"{each.metric}, {each.variant}"
        if each.variance_removed is not None:
            yield plain(f"{name}: its covariate removes {each.variance_removed:.1%} of the variance")
        if each.capped_share is not None:
            yield plain(f"{name}: {each.capped_share:.2%} of the units are capped")
    yield from _counts(status.tallies)
    if is_running:  # a conclusion has these
        yield from (plain(text, "green") for text in status.advice.values())
        yield from (plain(f"Warning: {warning}", "yellow") for warning in status.warnings.values())


def _outcomes(tallies: Tallies) -> Table:
    headers = ["outcome", *(name.replace("_", " ") for name in EventTallies.__struct_fields__), "waiting"]
    counts = {name: msgspec.structs.astuple(each) for name, each in tallies.events.items()}
    rows = ([name, *(f"{n:,}" for n in (read, *rest, read - sum(rest)))] for name, (read, *rest) in counts.items())
    return table(headers, rows)


def _counts(tallies: Tallies) -> Iterator[Text]:
    for name, tally in msgspec.structs.asdict(tallies).items():
        if tally and name not in ("events", "early_outcomes", "late_outcomes"):  # which the table of outcomes has
            parts = [f"{key} ({n:,})" for key, n in tally.items()] if isinstance(tally, dict) else [f"{tally:,}"]
            yield plain(f"{name.replace('_', ' ')}: {', '.join(parts)}")
