"""Notices JSON outcomes whose amount stands under another key than `value`. Each would count as 1."""

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.experiment import Experiment
from halfwidth.stages.ingest.envelopes import Fields

LOOK_ALIKES = ("amount", "revenue")


class AbsentValues:
    def __init__(self, experiment: Experiment) -> None:
        self._of_amounts = {each.measure.event for each in experiment.metrics if each.is_of_amounts}
        self._read = self._of_amounts | {each.event for each in experiment.measures if each.aggregate == "first"}
        self._only = next(iter(experiment.events)) if len(experiment.events) == 1 else None
        self._with_value: set[str] = set()
        self._without: dict[str, Fields] = {}  # an example for each outcome name

    def note(self, outcomes: list[Fields]) -> None:
        for each in outcomes if self._read else ():
            if (name := str(each.get("metric", self._only))) not in self._read:
                continue
            if "value" in each:
                self._with_value.add(name)
            elif name not in self._without or not each.keys().isdisjoint(LOOK_ALIKES):
                self._without[name] = each

    def check(self) -> None:
        for name, example in self._without.items():
            has_none, is_amount = name not in self._with_value, name in self._of_amounts
            if (likely := [key for key in LOOK_ALIKES if key in example]) and (has_none or is_amount):
                raise InputError(
                    f"there is no column 'value' in {'the' if has_none else 'some'} outcomes {quoted(name)}; "
                    f"if {likely[0]!r} holds it, say --column value={likely[0]}"
                )
            if has_none and is_amount:
                raise InputError(
                    f"there is no column 'value' in the outcomes {quoted(name)}; found {quoted(sorted(example), 300)}. "
                    "Name it with --column value=KEY, or to count them use `aggregate: count`"
                )
