"""What a replay knows beyond its status: how much of the data it took, and what it assumed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Status
from halfwidth.pages.effects import Effect, effects_of
from halfwidth.pages.figures import moment


@dataclass(frozen=True)
class Replayed:
    status: Status  # at the stop, or at the end of the data
    guesses: list[str] = field(default_factory=list)  # at how the files were meant
    whole: Status | None = None  # after every row of a table
    in_file_order: bool = False

    @property
    def rows(self) -> int:
        return _enrolled(self.whole or self.status)

    @property
    def saving(self) -> str | None:
        """None unless a table goes on after the stop."""
        used = _enrolled(self.status)
        if self.status.stop is None or used >= self.rows:
            return None
        return f"It would have stopped after {used:,} of {self.rows:,} rows ({used / self.rows:.0%})."

    @cached_property
    def _effects(self) -> list[Effect]:
        if not (self.whole and self.saving):
            return []
        return effects_of(Experiment.parse(self.whole.definition), self.whole.comparisons)

    @property
    def of_all_rows(self) -> list[Effect]:
        """The primary comparisons, if the table goes on after the stop."""
        return [each for each in self._effects if each.finding.role == "primary"]

    @property
    def later_warnings(self) -> list[str]:
        """What only the rows after the stop bring to light."""
        found = self.whole.warnings if self.whole and self.saving else {}
        new = [text for kind, text in found.items() if kind not in self.status.warnings]
        return [*self._later_harms(), *(f"All the rows raise a warning: {text}" for text in new)]

    def _later_harms(self) -> Iterator[str]:
        later = {each.label: each for each in self._effects}
        for at_stop in effects_of(Experiment.parse(self.status.definition), self.status.comparisons) if later else ():
            finding, effect = at_stop.finding, later[at_stop.label]
            limit, ends = finding.pair.rule.hypothesis, (effect.interval.low, effect.interval.high)
            is_harm = all(end is not None and limit.direction * (end - limit.null) > 0 for end in ends)
            if finding.role == "guardrail" and not finding.is_clear and is_harm:
                yield f"All the rows show harm to the guardrail {effect.label}: {effect.sentence}."

    @property
    def notes(self) -> list[str]:
        stop, notes = self.status.stop, []
        if self.in_file_order:
            notes.append("The file's order was taken as the order of arrival.")
        elif stop and stop.first_unit_at and stop.last_unit_at:
            notes.append(f"Its units started from {moment(stop.first_unit_at)} to {moment(stop.last_unit_at)}.")
        return notes + self.guesses


def _enrolled(status: Status) -> int:
    return sum(each.enrolled for each in status.variants)
