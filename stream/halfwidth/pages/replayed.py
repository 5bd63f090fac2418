"""What a replay knows beyond its status: how much of the data it took, and what it assumed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from typing import Literal

from halfwidth.model.experiment import Experiment
from halfwidth.model.figures import moment
from halfwidth.model.results import Status
from halfwidth.stages.monitor.conclusion import Conclusion, Lead
from halfwidth.stages.monitor.decision import with_verdict
from halfwidth.stages.monitor.findings import CLEAR, Finding, findings_of

Order = Literal["time", "file"] | None  # what was taken as the order of arrival


@dataclass(frozen=True)
class Replayed:
    status: Status  # at the stop, or at the end of the data
    guesses: list[str] = field(default_factory=list)  # at how the files were meant
    whole: Status | None = None  # after every row of a table
    order: Order = "time"
    rows: int = 0  # of a table, that are of the experiment
    left_out: dict[str, int] = field(default_factory=dict)  # its other rows, by the cause

    @cached_property
    def conclusion(self) -> Conclusion:
        return Conclusion(Experiment.parse(self.status.definition), self.status)

    @property
    def is_contradicted(self) -> bool:
        """By the rows after the stop."""
        return bool(self.later_warnings) or any(each.verdict == "worse" for each in self.other_verdicts or ())

    @property
    def lead(self) -> Lead:
        lead = self.conclusion.lead
        if self.status.decision == "ship" and self.is_contradicted:
            return lead._replace(
                tone="notable", action="But don't act on that before you read what the later rows show."
            )
        return lead

    @property
    def all_rows(self) -> str:
        if others := sum(self.left_out.values()):
            return f"{self.rows:,} rows in the experiment, of the file's {self.rows + others:,}"
        return f"{self.rows:,} rows"

    @property
    def saving(self) -> str | None:
        """None unless a table goes on after the stop."""
        used = sum(each.enrolled for each in self.status.variants)
        if self.status.stop is None or used >= self.rows:
            return None
        return f"It would have stopped after {used:,} ({used / self.rows:.0%}) of {self.all_rows}."

    @cached_property
    def _later(self) -> list[tuple[Finding, Finding]]:
        """Each comparison at the stop and with all the rows, if the table goes on after the stop."""
        if not (self.whole and self.saving):
            return []
        later = findings_of(Experiment.parse(self.whole.definition), self.whole.comparisons)
        are_enough = self.whole.n >= (self.status.units_needed or inf)
        return [
            (at_stop, with_verdict(each, are_enough or at_stop.verdict != "too_little_data"))
            for at_stop, each in zip(self.conclusion.findings, later, strict=True)
        ]

    @property
    def of_all_rows(self) -> list[Finding]:
        return [each for _, each in self._later if each.role == "primary"]

    @property
    def other_verdicts(self) -> list[Finding] | None:
        """What all the rows show, where that is not what the stop showed. None if they have no say."""
        if not (self.whole and self._later) or "sample_ratio_mismatch" in self.whole.warnings | self.status.warnings:
            return None
        harmful = {each.comparison.variant for each, _ in self._later if each.verdict == "harm"}
        differing = [
            each for at_stop, each in self._later if each.role == "primary" and each.verdict != at_stop.verdict
        ]
        # A variant that a guardrail has ruled out is no winner.
        told = [each for each in differing if each.verdict in CLEAR[:2] or each.comparison.variant not in harmful]
        if not told and (differing or harmful):
            return None
        return sorted(told, key=lambda each: ((*CLEAR, each.verdict).index(each.verdict), -each.size))

    @property
    def later_warnings(self) -> list[str]:
        """What only the rows after the stop bring to light."""
        found = self.whole.warnings if self.whole and self.saving else {}
        new = [text for kind, text in found.items() if kind not in self.status.warnings]
        return [*self._later_harms(), *(f"All the rows raise a warning: {text}" for text in new)]

    def _later_harms(self) -> Iterator[str]:
        for at_stop, later in self._later:
            limit, (_, low, high) = at_stop.pair.rule.hypothesis, later.interval
            if at_stop.role != "guardrail" or at_stop.badge.tone == "bad" or low is None or high is None:
                continue
            if all(limit.direction * (end - limit.null) > 0 for end in (low, high)):
                yield f"All the rows show harm to the guardrail {later.label}: {later.figures}."
            elif low > 0 and not at_stop.metric.better:
                yield f"All the rows show an unwatched rise in the guardrail {later.label}: {later.figures}."

    @property
    def notes(self) -> list[str]:
        stop, notes = self.status.stop, []
        if causes := [f"{count:,} {cause}" for cause, count in self.left_out.items() if count]:
            total = self.rows + sum(self.left_out.values())
            notes.append(f"The file has {total:,} rows. It leaves out {' and '.join(causes)}.")
        if self.order is None:
            notes.append("Several files have no order of arrival, so the rule was not checked, and all rows count.")
        elif self.order == "file":
            notes.append("The file's order was taken as the order of arrival.")
        elif stop and stop.first_unit_at and stop.last_unit_at:
            notes.append(f"Its units started from {moment(stop.first_unit_at)} to {moment(stop.last_unit_at)}.")
        return notes + self.guesses
