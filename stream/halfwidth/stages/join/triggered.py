"""Under a `trigger`, an assigned unit enrols and starts at its first such outcome."""

from msgspec.structs import replace

from halfwidth.model.times import NEVER, BrokerTime, EventTime
from halfwidth.stages.join.units import Enrolment, StoredOutcome, Unit
from halfwidth.stages.join.windows import Windows

_HOLD = "triggers may have left the worker's --hold before their unit's assignment came"


class TriggeredWindows(Windows):
    """Until it starts, a unit's outcomes are held and tallied as those of any unit outside the experiment."""

    read_at = BrokerTime(0)  # of the outcomes that follow

    def observe(self, key: bytes, unit: Unit, enrolment: Enrolment, outcome: StoredOutcome) -> None:
        if enrolment.start < NEVER:
            super().observe(key, unit, enrolment, outcome)
        if not enrolment.counted and outcome.time < enrolment.start and self._triggers(enrolment, outcome):
            self._move(key, unit, enrolment, replace(enrolment, start=outcome.time), self.read_at)

    def needs(self, enrolment: Enrolment, outcome: StoredOutcome) -> bool:
        return enrolment.start < NEVER and super().needs(enrolment, outcome)

    def _assign_first(self, key: bytes, unit: Unit, enrolment: Enrolment, read_at: BrokerTime) -> None:
        self.tally.untriggered_units += 1
        if self._lost_until is not None and enrolment.start <= self._lost_until:
            self.tally.add_loss(_HOLD)
        new, enrolment.start = replace(enrolment), EventTime(NEVER)
        self._assign_anew(key, unit, enrolment, new, read_at)

    def _assign_anew(self, key: bytes, unit: Unit, enrolment: Enrolment, new: Enrolment, read_at: BrokerTime) -> None:
        enrolment.assigned_at = new.start
        triggers = (each.time for each in self._units.outcomes(key, unit) if self._triggers(enrolment, each))
        self._move(key, unit, enrolment, replace(new, start=min([enrolment.start, *triggers])), read_at)

    def _triggers(self, enrolment: Enrolment, outcome: StoredOutcome) -> bool:
        is_trigger = outcome.metric == self._experiment.trigger and self.sees(outcome)
        return is_trigger and enrolment.assigned_at is not None and outcome.time >= enrolment.assigned_at

    def _move(self, key: bytes, unit: Unit, enrolment: Enrolment, new: Enrolment, read_at: BrokerTime) -> None:
        """A start only ever moves back."""
        if enrolment.start < NEVER:
            super()._assign_anew(key, unit, enrolment, new, read_at)
            return
        enrolment.variant, enrolment.start = new.variant, new.start
        enrolment.covariates, enrolment.segments = new.covariates, new.segments
        if enrolment.start < NEVER:
            self.tally.untriggered_units -= 1
            super()._assign_first(key, unit, enrolment, read_at)
