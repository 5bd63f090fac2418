"""`halfwidth plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from halfwidth.cli import access, event_files, options
from halfwidth.cli.options import FILE, option
from halfwidth.model.errors import InputError, writing

if TYPE_CHECKING:
    from collections.abc import Callable

    from halfwidth.model.experiment import Experiment
    from halfwidth.model.metric import Metric
    from halfwidth.offline.planning import Plan, Size, Width
    from halfwidth.stats.arrays import Floats
    from halfwidth.stats.sample import Sample

_DESIGN = "alpha", "effect", "half_width", "power", "sides"
_RATE = options.Share(options.Between(1e-9, 1 - 1e-9))


@click.command(cls=options.Command)
@click.argument("file", type=FILE, required=False)
@option("--rate", type=_RATE, help="Today's rate of a yes-or-no metric, as 0.03 or 3%.")
@option("--sd", type=options.Between(1e-30, 1e30), help="Today's standard deviation of an amount, such as revenue.")
@option("--mean", type=options.Between(-1e30, 1e30), help="The mean beside --sd, which --relative needs.")
@option(
    "--pilot",
    type=options.FILES,
    multiple=True,
    help="A table with a row for each past unit, to learn the metric from.",
)
@option("--metric", metavar="NAME", default="value", help="The metric's name, and its column in the pilot.")
@option("--half-width", type=options.Share(), help="The margin of error to reach, as 0.005 or 0.5%.")
@option("--effect", type=options.Share(), help="The change to detect, as 0.01 or 1%. It is added to the rate.")
@option("--relative", is_flag=True, help="Take --effect or --half-width as a share of the baseline.")
@option("--units", type=click.IntRange(10, 10**15), help="Show how precise the result would be with this many units.")
@options.units_per_day
@options.start
@option("--alpha", type=options.Share(), help="The chance of a false alarm.  [default: 0.05]")
@option("--power", type=options.Share(), help="The chance to detect the effect.  [default: 0.8]")
@option("--sides", type=int, help="1 looks for a change in one direction only.  [default: 2]")
@option("--enrol-on", metavar="EVENT", help="Rehearse FILE on past traffic: a unit enrols at its first such outcome.")
@option("--launch", callback=options.moment, metavar="TIME", help="When a rehearsal begins.  [default: several times]")
@option("--from-kafka", is_flag=True, help="Rehearse on the outcomes in the input topics.")
@event_files.files
@options.library
@option("--output", type=FILE, help="Write the definition, with each metric's baseline, in this new file.")
@access.registry
@access.cluster("experiments", "status", "assignments", "outcomes", only_with="from_kafka")
@options.plot
@options.as_json
def plan(file: Path | None, library: tuple[Path, ...], output: Path | None, as_json: bool, **flags: Any) -> None:
    """Estimate how many units and days a test will take.

    The best estimate is a rehearsal, which pretends that the definition in FILE was launched in past traffic:

        halfwidth plan checkout.yaml --enrol-on visit --outcomes past.csv

    Without past events, describe the metric with --rate, --sd or --pilot, and give the --effect to detect or the
    --half-width to reach:

        halfwidth plan --rate 3% --effect 5% --relative --units-per-day 20000

    That plans for two equal variants. To plan an experiment that you have defined, give its FILE. If its metrics have
    baselines, it needs no more.
    """
    if output and output.exists():
        raise InputError(f"can't write {output}: File exists")
    experiment = _experiment(file, library, flags)
    text = (_rehearse if flags["enrol_on"] else _estimate)(
        experiment, flags | {"file": file, "output": output}, as_json
    )
    if output:
        with writing(output), output.open("x", encoding="utf-8") as stream:
            stream.write(text)
        click.echo(f"Wrote {output}", err=True)


def _refuse(flags: dict[str, Any], names: tuple[str, ...], reason: str) -> None:
    if given := [name for name in names if flags[name] not in (None, ()) and flags[name] is not False]:
        raise InputError(f"--{given[0].replace('_', '-')} {reason}")


def _rehearse(experiment: "Experiment", flags: dict[str, Any], as_json: bool) -> str:
    """Return the definition to write."""
    from halfwidth.cli import rehearse, views
    from halfwidth.offline.plan_wording import as_yaml, with_baselines

    _refuse(flags, ("rate", "sd", "mean", "pilot", "units", "units_per_day", "plot"), "has no part in a rehearsal")
    names = "enrol_on", "launch", "start", "files", "client", "registry"
    rehearsed = rehearse.rehearse(experiment, *map(flags.get, names))  # type: ignore[arg-type]
    if as_json:
        views.print_json(rehearsed)
    else:
        rehearse.show(experiment, rehearsed)
    return as_yaml(with_baselines(experiment, rehearsed.baselines))


def _estimate(defined: "Experiment", flags: dict[str, Any], as_json: bool) -> str:
    """Return the definition to write."""
    from halfwidth.cli import views
    from halfwidth.offline import plan_wording
    from halfwidth.offline.planning import Plan, of_table
    from halfwidth.offline.traffic import Traffic

    file, rate, units, files = (flags[name] for name in ("file", "rate", "units", "files"))
    if flags["launch"] or flags["from_kafka"] or files.paths or files.events:
        raise InputError("a rehearsal on past events needs --enrol-on, the outcome at which a unit would enrol")
    if rate and not (units or file):
        plan_wording.check_targets(defined, rate)
    table = views.pilot(defined, flags["pilot"], files.columns, files.opener.encoding) if flags["pilot"] else None
    experiment = _described(defined, flags)

    def plan_of(experiment: "Experiment") -> Plan:
        baseline = _baselines(experiment) if table is None else of_table(experiment, table)
        return Plan(experiment, baseline, table, Traffic.of(experiment, flags["units_per_day"], flags["start"]))

    experiment = experiment.replace(cycle=None) if units else experiment  # which changes no width
    planned = plan_of(experiment)
    sizes, widths = ([], planned.widths(units)) if units else (planned.sizes(), [])
    cost = _cost_of_waiting(experiment, sizes, plan_of, is_one_for_all=bool(rate or flags["sd"]))
    if as_json:
        views.print_json(widths or sizes)
    elif units:
        _show_widths(experiment, widths, units)
    else:
        _show_sizes(sizes, list(plan_wording.questions(experiment, names_metrics=file is not None)), cost)
        if rate and not (file or flags["relative"]):
            views.console.print("For a share of the rate instead of percentage points, add --relative.")
    if flags["plot"]:
        from halfwidth.offline.plots import plot_plan

        plot_plan(flags["plot"], planned, sizes, units or sizes[0].units)
    return _definition(defined, flags, table, widths) if flags["output"] else ""


def _definition(defined: "Experiment", flags: dict[str, Any], table: "Floats | None", widths: "list[Width]") -> str:
    from halfwidth.cli import views
    from halfwidth.offline import plan_wording
    from halfwidth.offline.pilot import baselines_of
    from halfwidth.offline.planning import of_table

    usual = flags["rate"] or (flags["mean"] is not None and {"mean": flags["mean"], "sd": flags["sd"]})
    baselines, notes = {flags["metric"]: usual} if usual else {}, list[str]()
    if table is not None:
        baselines = baselines_of(defined, [of_table(defined, table, as_means=False)], notes)
    views.print_notes(notes)
    if flags["file"]:
        return plan_wording.as_yaml(plan_wording.with_baselines(defined, baselines))
    bought = next((each.half_width for each in widths if each.mode == defined.design.mode), None)
    is_rate = bool(flags["rate"]) or (table is not None and {each for each in table[:, 0] if each == each} <= {0, 1})
    return plan_wording.starter(defined, baselines, is_rate, bought)


def _cost_of_waiting(
    experiment: "Experiment", sizes: "list[Size]", plan_of: "Callable[[Experiment], Plan]", is_one_for_all: bool
) -> str | None:
    """In words, and in the size of the definition's own rule."""
    from halfwidth.offline.planning import with_wait_turned

    if not sizes or (turned := with_wait_turned(experiment)) is None:
        return None
    try:
        own, other = (next(size for size in each if size.is_default) for each in (sizes, plan_of(turned).sizes()))
    except InputError as error:  # of a guardrail, which this plan itself does not need
        return f"What wait_for_guardrails would cost is not known: {error}."
    without, waiting = sorted([own.units, other.units])
    own.units_without_wait, own.units_with_wait = without, waiting
    return (
        f"With wait_for_guardrails it takes {waiting:,} units, {waiting / without:.1f} times the {without:,} without."
        + " That takes each guardrail to vary as the goal does; for their own, give --pilot." * is_one_for_all
    )


def _experiment(file: Path | None, library: tuple[Path, ...], flags: dict[str, Any]) -> "Experiment":
    from halfwidth.model.definition_files import load_experiment
    from halfwidth.model.experiment import Experiment

    design, units = {key: flags[key] for key in _DESIGN if flags[key] is not None}, flags["units"]
    if file:
        _refuse(flags, ("relative",), "is for planning without a file")
        _refuse(flags, _DESIGN, "is for planning without a file; put it in the design")
        experiment = load_experiment(file, library)
        if not (units or flags["enrol_on"]) and (None, None) in map(experiment.targets, experiment.primaries):
            raise InputError("a plan needs an effect in the design, or --units")
        return experiment
    _refuse(flags, ("enrol_on",), "needs the definition's FILE")
    if len(design.keys() & {"half_width", "effect"}) + (units is not None) != 1:
        raise InputError("give one of --half-width, --effect and --units")
    if "half_width" in design and "power" in design:
        raise InputError("--power goes with --effect or --units")
    rule = {"rule": "fixed_width"} if "half_width" in design else {"rule": "fixed_power", "effect": 1}
    variants, metric = {"control": 1, "treatment": 1}, {"name": flags["metric"], "relative": flags["relative"]}
    return Experiment.parse({"id": "plan", "variants": variants, "metrics": [metric], "design": rule | design})


def _described(experiment: "Experiment", flags: dict[str, Any]) -> "Experiment":
    """With a baseline for each metric that the stop waits for, from the flags or its own. A pilot needs none."""
    rate, sd, mean = (flags[name] for name in ("rate", "sd", "mean"))
    given = sum(each is not None for each in (rate, sd, flags["pilot"] or None))
    if given > 1 or not (given or all(each.baseline for each in experiment.primaries)):
        raise InputError(
            "give one of --rate, --sd and --pilot" + ", or each primary metric a baseline" * bool(flags["file"])
        )
    if mean is not None and not sd:
        raise InputError("--mean goes with --sd")
    if flags["pilot"]:
        return experiment
    if flags["file"] and flags["output"]:
        raise InputError("with a FILE, --output needs the baselines from --pilot or from a rehearsal")
    waited = [each for each in experiment.metrics if each.margin and experiment.design.wait_for_guardrails]
    for metric in experiment.primaries + waited:
        _check_description(metric, bool(experiment.windows), flags)
    metrics = experiment.model_dump(mode="json", exclude_defaults=True)["metrics"]
    changes: dict[str, Any] = dict.fromkeys(["covariate", "lookback"])
    if given:  # which every metric is then taken to have
        changes |= dict.fromkeys(["cap", "floor"]) | {"baseline": rate or {"mean": mean or 0, "sd": sd}}
        changes |= {"aggregate": "sum"} if experiment.windows else {}
    return experiment.replace(metrics=[each | changes for each in metrics])


def _check_description(metric: "Metric", has_a_window: bool, flags: dict[str, Any]) -> None:
    from halfwidth.cli import views

    is_by_flags = flags["rate"] or flags["sd"]
    keys = ("denominator", "quantile", *(("covariate", "lookback", "cap", "floor") if is_by_flags else ()))
    if key := next((key for key in keys if getattr(metric, key) is not None), None):
        raise InputError(f"planning with a {key} needs --pilot")
    if metric.relative and flags["sd"] and not flags["mean"]:
        raise InputError("planning a relative lift needs --mean beside --sd, or --pilot or --rate")
    if metric.may_lack_values and has_a_window and flags["units_per_day"] and not is_by_flags:
        raise InputError(f"a baseline does not say how many units get a value for {metric.name}; rehearse it")
    if metric.covariate or metric.lookback:
        views.print_notes([f"A baseline does not show what the covariate of {metric.name} saves; a rehearsal does."])


def _baselines(experiment: "Experiment") -> "list[Sample]":
    from halfwidth.stages.monitor.translation import sample_of
    from halfwidth.stats.sample import Sample

    return [sample_of(each) or Sample() for each in experiment.metrics]


def _show_sizes(sizes: "list[Size]", questions: list[str], cost: str | None) -> None:
    from halfwidth.cli.views import console, figure, plain, table
    from halfwidth.offline.plan_wording import answer

    def row(size: "Size") -> list[str]:
        units = [f"{size.units:,}", f"{size.units / sizes[0].units:.2f}×", figure(size.max_units, ",")]
        name = f"{size.rule} *" if size.is_default else size.rule
        return [name, size.mode or "", *units, figure(size.half_width, ".3g"), figure(size.days, ",.1f")]

    headers = ["rule", "mode", "expected units", "of fixed", "max_units", "half-width", "days"]
    own = next(size for size in sizes if size.is_default)
    lead = plain(answer(own.units, own.enrolment_days, own.days), "bold")
    console.print(*map(plain, questions), lead, "", "Beside the other rules:", "", sep="\n")
    console.print(table(headers, map(row, sizes), names=2))
    console.print("\n* The default for this question. The half-width is the result's margin of error.")
    if any(size.max_units for size in sizes):
        console.print("A rule with max_units stops this soon only if the effect is real, and otherwise runs that far.")
    if cost:
        console.print(plain(cost))


def _show_widths(experiment: "Experiment", widths: "list[Width]", units: int) -> None:
    from halfwidth.cli.views import console, table
    from halfwidth.model.figures import NONE, Scale

    scales = {each.name: Scale.of(each.relative, each.is_rate) for each in experiment.metrics}

    def row(width: "Width") -> list[str]:
        scale, effect = scales[width.metric], width.detectable_effect
        figures = scale.half_width(width.half_width), NONE if effect is None else scale.size(effect)
        return [experiment.subject(width.metric), width.variant, width.mode, *figures]

    console.print(f"What {units:,} units buy:\n")
    console.print(table(["metric", "variant", "mode", "half-width", "detectable effect"], map(row, widths), names=3))


COMMANDS = [plan]
