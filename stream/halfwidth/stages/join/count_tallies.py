"""Adds ingest's counts to the tallies of the experiments that it concerns."""

from collections.abc import Collection, Iterator
from heapq import nlargest
from operator import attrgetter

from halfwidth.model.ids import UNIT_ID
from halfwidth.stages.event_counts import Alias, EventCounts, NameCounts
from halfwidth.stages.join.experiments import Audience, JoinedExperiment
from halfwidth.stages.join.units import Units
from halfwidth.stages.names import bare, similarity
from halfwidth.stages.rows import unit_key

_MOST_NAMES = 200  # the commonest, among which a near one is looked for
_MOST_COMPARISONS = 500  # for each round's counts; the next one goes on
_MOST_REMEMBERED = 5000


def add_event_counts(
    event_counts: EventCounts, audience: Audience, units: Units, labels: Collection[str]
) -> Iterator[JoinedExperiment]:
    """Yields each experiment whose tally changes. `labels` are those of all running experiments."""
    for counts in event_counts.assignments:
        for each in audience.by_label.get(counts.name, ()):
            each.aggregator.tally.assignments.add_counts(counts, each.definition.kind_of_id)
            each.aggregator.outcomes.add_read(None, counts.quarters)
            each.unseen.discard(None)
            yield each
    for counts in event_counts.outcomes:
        yield from _add_outcomes(counts, audience)
    if aliases := [alias for alias in event_counts.aliases if alias.metric in audience.by_outcome]:
        yield from _add_aliases(aliases, audience, units)
    if searching := [each for each in audience.experiments if each.unseen]:
        other_labels = [name for name in _commonest(event_counts.assignments) if name not in labels]
        yield from _add_near_names(searching, other_labels, _commonest(event_counts.outcomes))


def _add_outcomes(counts: NameCounts, audience: Audience) -> Iterator[JoinedExperiment]:
    for each, name in audience.by_bare_name.get(bare(counts.name), ()):
        if counts.experiment not in each.aggregator.scopes:
            continue
        if name == counts.name:
            each.aggregator.tally.of(name).add_counts(counts, each.definition.kind_of_id)
            each.aggregator.outcomes.add_read(name, counts.quarters)
            each.unseen.discard(name)
            if each.definition.lookbacks:
                each.aggregator.tally.of(name).count_days(counts)
        elif counts.name not in each.definition.events:
            each.aggregator.tally.of(name).count_misspelled(counts.name, counts.accepted)
        yield each


def _add_aliases(aliases: list[Alias], audience: Audience, units: Units) -> Iterator[JoinedExperiment]:
    for alias, unit in zip(aliases, units.load([unit_key(UNIT_ID, each.unit) for each in aliases]), strict=True):
        for each in audience.by_outcome[alias.metric] if unit.enrolments else ():
            if each.id in unit.enrolments and alias.experiment in each.aggregator.scopes:
                each.aggregator.tally.of(alias.metric).count_alias(alias.paths)
                yield each


def _commonest(counts: list[NameCounts]) -> list[str]:
    return [each.name for each in nlargest(_MOST_NAMES, counts, attrgetter("accepted"))]


def _add_near_names(
    searching: list[JoinedExperiment], labels: list[str], outcomes: list[str]
) -> Iterator[JoinedExperiment]:
    budget = _MOST_COMPARISONS
    for each in searching:
        definition, tally = each.definition, each.aggregator.tally
        if len(each.compared) > _MOST_REMEMBERED:
            each.compared.clear()
        for wanted in each.unseen:
            names = labels if wanted is None else [name for name in outcomes if name not in definition.events]
            for name in [name for name in names if (wanted, name) not in each.compared]:
                if (budget := budget - 1) < 0:
                    return
                each.compared.add((wanted, name))
                event = tally.assignments if wanted is None else tally.of(wanted)
                event.add_near({name: similarity(wanted or definition.label, name)})
                yield each
