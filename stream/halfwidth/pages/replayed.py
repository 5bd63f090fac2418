"""What a replay knows beyond its status: how much of the data it took, and what it assumed."""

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
    def of_all_rows(self) -> list[Effect]:
        """The primary comparisons, if the table goes on after the stop."""
        if not (self.whole and self.saving):
            return []
        effects = effects_of(Experiment.parse(self.whole.definition), self.whole.comparisons)
        return [each for each in effects if each.finding.role == "primary"]

    @property
    def later_warnings(self) -> list[str]:
        found = self.whole.warnings if self.whole and self.saving else {}
        return [
            f"All the rows raise a warning: {text}" for kind, text in found.items() if kind not in self.status.warnings
        ]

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
