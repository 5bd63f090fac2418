"""`halfwidth simulate`."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from halfwidth.cli import options
from halfwidth.cli.options import FILE, option
from halfwidth.model.errors import InputError, quoted

if TYPE_CHECKING:
    from halfwidth.model.experiment import Experiment
    from halfwidth.offline.simulation.findings import Figure, Findings
    from halfwidth.offline.simulation.populations import Population
    from halfwidth.offline.traffic import Traffic


def _by_metric(flag: str, text: str) -> options.Decorator:
    return option(flag, multiple=True, metavar="[METRIC=]SIZE", help=text)


@click.command()
@click.argument("file", type=FILE)
@option(
    "--process", type=click.IntRange(1, 8), help="Draw data as in one of the eight simulations of the method's paper."
)
@option(
    "--distribution",
    metavar="NAME:NUMBERS",
    help="bernoulli:RATE, normal:MU,SIGMA, lognormal:MU,SIGMA or zero-inflated:RATE,MU,SIGMA.",
)
@option("--data", type=options.FILES, multiple=True, help="A table of your own units, to resample.")
@options.library
@options.columns
@options.encoding
@_by_metric("--effect", "Added to every treatment.  [default: none]")
@_by_metric("--weekend-effect", "The effect on Saturdays and Sundays, in UTC.  [default: --effect]")
@_by_metric("--weekend-shift", "Added to every variant on those days.")
@_by_metric("--drift", "Added to every variant for each day since the start.")
@options.units_per_day
@options.start
@option("--ignore-phases", is_flag=True, help="Show what goes wrong if a ramp is not declared.")
@option("--runs", default=1000, type=click.IntRange(2, 10**7), help="How many experiments to simulate.")
@option("--seed", default=0, type=click.IntRange(0, 2**63 - 1), help="The same seed gives the same figures.")
@option("--cores", type=click.IntRange(1, 1024), help="How many processor cores to use.  [default: all]")
@options.plot
@options.as_json
def simulate(
    file: Path,
    process: int | None,
    distribution: str | None,
    data: tuple[Path, ...],
    library: tuple[Path, ...],
    columns: dict[str, str],
    encoding: str | None,
    units_per_day: float | None,
    start: int | None,
    ignore_phases: bool,
    runs: int,
    seed: int,
    cores: int | None,
    plot: Path | None,
    as_json: bool,
    **sizes: tuple[str, ...],
) -> None:
    """Try an experiment many times on made-up data.

    It shows how often the interval holds the true effect (coverage), how often the effect is found (power), how
    often each decision comes, and how many units that takes. FILE is the experiment's definition:

        halfwidth simulate checkout.yaml --distribution bernoulli:0.1 --effect 0.01
    """
    from halfwidth.cli import views
    from halfwidth.model.definition_files import load_experiment
    from halfwidth.offline.simulation.distributions import parse_distribution
    from halfwidth.offline.simulation.distributions import process as numbered
    from halfwidth.offline.simulation.findings import findings_of
    from halfwidth.offline.simulation.populations import Drawn, Population, Resampled
    from halfwidth.offline.simulation.runs import Simulation
    from halfwidth.offline.traffic import Traffic
    from halfwidth.stages.monitor.translation import design_of

    defined = load_experiment(file, library)
    experiment, traffic = (
        defined.replace(phases=[]) if ignore_phases else defined,
        Traffic.of(defined, units_per_day, start),
    )
    design = design_of(experiment)
    if sum(each is not None for each in (process, distribution, data or None)) != 1 or (
        process and any(sizes.values())
    ):
        raise InputError("give one of --process, --distribution and --data; a process has its own effect")
    if experiment.design.rule == "always_valid_test" and experiment.max_units is None:
        raise InputError("always_valid_test may never stop, so simulating it needs max_units")
    if process:
        population: Population = Drawn(design.estimands, [numbered(process)] * len(experiment.metrics))
    elif data:
        raised = partial(Resampled, design.estimands, views.pilot(experiment, data, columns, encoding))
        population = _population(experiment, raised, sizes, traffic)
    else:
        around = partial(Drawn.around, design.estimands, parse_distribution(distribution or ""))
        population = _population(experiment, around, sizes, traffic)
    simulation = Simulation(experiment, population, seed, traffic, defined.allocation)
    with views.progress("Simulating") as on_progress:
        done = simulation.runs(runs, cores, on_progress)
    findings = findings_of(experiment, simulation, done)
    if as_json:
        views.print_json(findings)
    else:
        _show(experiment, findings)
    if plot:
        from halfwidth.offline.plots import plot_simulation

        plot_simulation(plot, findings, done)


def _population(
    experiment: "Experiment",
    raised: "Callable[[Sequence[float]], Population]",
    given: dict[str, tuple[str, ...]],
    traffic: "Traffic | None",
) -> "Population":
    from halfwidth.offline.simulation.weeks import Pattern, Weeks

    none = [0.0] * len(experiment.metrics)
    effects = _sizes(experiment, "effect", given, none)
    if not any(texts for name, texts in given.items() if name != "effect"):
        population = raised(effects)
    elif traffic is None:
        raise InputError("a weekly pattern or a drift goes by dates, so give --units-per-day")
    else:
        shifts = (_sizes(experiment, name, given, none) for name in ("weekend_shift", "drift"))
        pattern = Pattern(effects, _sizes(experiment, "weekend_effect", given, effects), *shifts)
        population = Weeks(raised, pattern, traffic.start)
    _ = population.truths  # which may be refused, so before the runs
    return population


def _sizes(experiment: "Experiment", flag: str, given: dict[str, tuple[str, ...]], default: list[float]) -> list[float]:
    """By metric. A size without a name is for the first."""
    from halfwidth.model.events import parse_value

    sizes = {metric.name: size for metric, size in zip(experiment.metrics, default, strict=True)}
    for name, _, size in (text.rpartition("=") for text in given[flag]):
        if name and name not in sizes:
            found = quoted(list(sizes), 200)
            raise InputError(f"--{flag.replace('_', '-')}: there is no metric {quoted(name)}; found {found}")
        sizes[name or experiment.metrics[0].name] = parse_value(size)
    return list(sizes.values())


def _show(experiment: "Experiment", findings: "Findings") -> None:
    from halfwidth.cli.views import console, figure, table

    def with_error(each: "Figure", spec: str) -> str:
        return f"{figure(each.value, spec)} ± {figure(each.error, spec.lstrip('+').replace('.2g', '.1g'))}"

    rows = [
        [experiment.subject(each.metric), each.variant, f"{each.true_effect:.4g}"]
        + [with_error(*pair) for pair in ((each.coverage, ".1%"), (each.rejection_rate, ".1%"), (each.bias, "+.2g"))]
        for each in findings.comparisons
    ]
    console.print(f"{findings.runs:,} runs with seed {findings.seed}. Each ± is one Monte Carlo standard error.\n")
    console.print(table(["metric", "variant", "true effect", "coverage", "power or size", "bias"], rows, names=2))
    if len(rows) > 1:
        console.print(f"all primary intervals cover in {with_error(findings.joint_coverage, '.1%')}")
    if findings.segment_coverage and findings.false_heterogeneity:
        console.print(f"all of a segment's intervals cover in {with_error(findings.segment_coverage, '.1%')}")
        console.print(f"segments are wrongly said to differ in {with_error(findings.false_heterogeneity, '.1%')}")
    console.print(
        "", table(["", *findings.n], [["units", *(with_error(n, ",.0f") for n in findings.n.values())]]), sep="\n"
    )
    console.print()
    ends = {"stops": findings.reasons, "decisions": findings.decisions, "their reasons": findings.decision_reasons}
    for title, shares in ends.items():
        console.print(f"{title}: " + ", ".join(f"{name} {with_error(share, '.1%')}" for name, share in shares.items()))


COMMANDS = [simulate]
