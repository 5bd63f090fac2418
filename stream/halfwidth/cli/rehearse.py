"""`halfwidth plan --enrol-on`: reading past traffic for a rehearsal, and telling what came of it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from halfwidth.cli import analysis, views
from halfwidth.cli.event_files import Files
from halfwidth.model import times
from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import Scale, listed, moment
from halfwidth.offline import plan_wording
from halfwidth.offline.event_log import EventLog
from halfwidth.offline.rehearsal import OUT_OF_REACH, Rehearsal, Rehearsed, Saving, Shortfall, to_read
from halfwidth.offline.selection import Selection

if TYPE_CHECKING:
    from halfwidth.runtime.cluster.client import Client
    from halfwidth.runtime.http.registry import Registry

_WORTH_IT = 0.02  # of the units


def rehearse(
    experiment: Experiment,
    enrol_on: str,
    launch: int | None,
    real_launch: int | None,
    files: Files,
    client: "Client | None",
    registry: "Registry | None",
) -> Rehearsed:
    if "assignments" in files.paths or bool(files.paths or files.events) == bool(client):
        raise InputError(
            "a rehearsal reads past outcomes, and no assignments: give --outcomes, --events or --from-kafka"
        )
    real_launch = real_launch or experiment.starts_at
    with EventLog(Selection(to_read(experiment, enrol_on))) as log:
        if client:
            notes = analysis.read_topics(log, files, registry, client, True, times.NEVER)[1]
        else:
            notes = analysis.read_files(log, files, times.NEVER)[1]
        if experiment.phases and not (real_launch or (launch and experiment.phases[0].start < log.last)):
            raise InputError("phases: go by dates, so give the real launch as --start, or starts_at in the definition")
        rehearsal = Rehearsal(experiment, log, enrol_on, real_launch)
        with views.progress("Rehearsing"):
            rehearsed = rehearsal.run(launch)
        if experiment.covariates:
            notes.append("Past outcomes have no covariates, so this leaves out what those would save.")
        views.print_notes([*notes, *filter(None, [log.left_out]), *rehearsal.notes])
    return rehearsed


def show(experiment: Experiment, rehearsed: Rehearsed) -> None:
    def say(*lines: str) -> None:
        views.console.print(*map(views.plain, lines), sep="\n")

    say(*plan_wording.questions(experiment, names_metrics=True))
    if shortfall := rehearsed.shortfall:
        scale = Scale.of(experiment.metric(shortfall.metric).relative, shortfall.is_rate)
        rows = ([f"{e.enrolment_days:,.0f}", f"{e.units:,}", scale.half_width(e.half_width)] for e in shortfall.weeks)
        say(*_of_shortfall(shortfall, scale), "")
        views.console.print(views.table(["days of enrolment", "units", f"half-width of {shortfall.metric}"], rows, 0))
    else:
        say(
            plan_wording.answer(rehearsed.units or 0, rehearsed.enrolment_days, rehearsed.days),
            *_of_launches(rehearsed),
        )
    for text in plan_wording.on_values(experiment):
        say(text)
    if experiment.design.reads_the_estimate:
        say("A rehearsal has no effect to find, and with a real one this rule stops sooner.")
    if rehearsed.savings:
        worthwhile = [each for each in rehearsed.savings if (each.units_saved or 0) >= _WORTH_IT]
        tried = listed([f"a `{key}`" for key in dict.fromkeys(each.key for each in rehearsed.savings)], "or")
        say("", *(map(_of_saving, worthwhile) if worthwhile else [f"It is no shorter with {tried}."]))


def _of_launches(rehearsed: Rehearsed) -> Iterator[str]:
    first, last, count = rehearsed.launches[0].launch, rehearsed.launches[-1].launch, len(rehearsed.launches)
    if count == 1:
        yield f"That is for a launch on {moment(first)}."
    else:
        (fewest, most), (soonest, latest) = rehearsed.ranges["units"], rehearsed.ranges["days"]
        yield f"That is the median of {count} launches, from {first:%Y-%m-%d} to {last:%Y-%m-%d}."
        yield f"They took {fewest:,} to {most:,} units, and {soonest:,.1f} to {latest:,.1f} days."
    reasons = [each.reason for each in rehearsed.launches]
    for reason, text in (None, "the data ended first"), ("max_units", "max_units ended it before the rule was met"):
        if reason in reasons:
            yield f"In {reasons.count(reason)} of {count}, {text}."


def _of_shortfall(shortfall: Shortfall, scale: Scale) -> Iterator[str]:
    reached, needed = shortfall.weeks[0], shortfall.units_needed
    if shortfall.out_of_reach:
        yield (
            f"This traffic can't reach the target: it needs about {needed:,} units, which would not come in "
            f"{OUT_OF_REACH // 365} years. Ask for less precision, or choose another metric."
        )
    elif shortfall.enrolment_days:
        yield f"It would need about {needed:,} units, and roughly {shortfall.enrolment_days:,.0f} days of enrolment."
    target = f", where the target is {scale.half_width(each)}" if (each := shortfall.target_half_width) else ""
    yield (
        f"The data ends first. From a launch on {moment(shortfall.launch)}, it gives {reached.units:,} units and "
        f"{scale.half_width(reached.half_width)}{target}. With further weeks, as new units slow down:"
    )


def _of_saving(saving: Saving) -> str:
    changes = listed(
        [
            f"`{saving.key}: {value if isinstance(value, str) else f'{value:.12g}'}` on {name}"
            for name, value in saving.values.items()
        ]
    )
    days = f", for a result after {saving.days:,.1f} days" if saving.days else ""
    moves = [f" It moves the mean of {name} by {change:+.1%}." for name, change in saving.mean_changes.items()]
    return f"{changes} would save {saving.units_saved:.0%} of the units{days}.{''.join(moves)}"
