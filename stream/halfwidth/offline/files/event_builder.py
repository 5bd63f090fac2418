"""Makes events from the fields of a file's rows."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, repeat
from typing import Any, Literal

from halfwidth.model import times
from halfwidth.model.errors import InputError
from halfwidth.model.events import (
    Assignment,
    Outcome,
    Spelling,
    assignment_from,
    default_value,
    outcome_from,
    parse_attributes,
    parse_value,
)
from halfwidth.stages.ingest.column_parsers import parse_covariates, parse_ids, parse_names, parse_times, parse_values
from halfwidth.stages.ingest.columns import Table
from halfwidth.stages.ingest.envelopes import Fields
from halfwidth.stages.ingest.readers import EventError, Events, Unusable, latest_time, micros_of

Kind = Literal["assignments", "outcomes"]
Columns = dict[str, list[Any]]  # by field

CENTURIES = 100_000 * times.DAY
DELAYS = {"days_after": times.DAY, "seconds_after": times.SECOND}
_NESTED = "ids", "attributes", "covariates"
_FIELDS = {*Assignment.__struct_fields__, *Outcome.__struct_fields__, *DELAYS}


@dataclass(frozen=True)
class EventBuilder:
    """As in the worker, usual rows are parsed a column at a time, and `_build_one` has the last word on the rest."""

    kind: Kind
    spelling: Spelling
    implied: Mapping[str, str]  # the fields that a row may leave out
    covariates: Mapping[str, str]  # each one's name, by its field
    steps: Collection[str] = ()  # outcome names whose value no metric reads, so that their cells may be blank

    def of_objects(self, rows: Sequence[int], objects: list[Fields]) -> Events:
        keys = set[str]().union(*objects)
        if (flat := _flat(keys)) or self.covariates:
            objects, keys = [self._nested(fields, flat) for fields in objects], keys.union(_NESTED)
        columns = {
            name: list(map(dict.get, objects, repeat(name), repeat(self._default(name)))) for name in keys & _FIELDS
        }
        return self._build(rows, columns, None, objects.__getitem__)

    def of_columns(self, rows: Sequence[int], columns: Columns, dates: list[int | None] | None) -> Events:
        """A table's `dates` are already in microseconds, so they stand apart from its other fields."""
        if self.steps and {"metric", "value"} <= columns.keys():
            pairs = zip(columns["metric"], columns["value"], strict=True)
            columns["value"] = [default_value() if v is None and str(name) in self.steps else v for name, v in pairs]
        if (flat := _flat(columns)) or self.covariates:
            nested = [self._nested(_row(columns, place), flat) for place in range(len(rows))]
            columns = columns | {name: [fields.get(name) for fields in nested] for name in _NESTED}
        return self._build(rows, columns, dates, partial(_row, columns))

    def _default(self, name: str) -> str | float | None:
        return default_value() if name == "value" else self.implied.get(name)

    def _nested(self, fields: Fields, flat: list[str]) -> Fields:
        """A table has a column for each covariate, attribute and kind of id."""
        if self.covariates and "covariates" not in fields:
            fields["covariates"] = {name: fields.get(own) for own, name in self.covariates.items()}
        for key, _, name in (each.partition(".") for each in flat if each in fields):
            others = fields[key] if isinstance(fields.get(key), dict) else {}
            fields[key] = others | {name: fields[f"{key}.{name}"]}
        return fields

    def _build(
        self, rows: Sequence[int], columns: Columns, dates: list[int | None] | None, row_at: Callable[[int], Fields]
    ) -> Events:
        """`Unusable.offset` is the row."""
        table = Table(list(range(len(rows))), [], set())
        if columns.keys().isdisjoint(DELAYS):
            built = self._build_all(table, columns, dates)
        else:
            built, table.left = [None] * len(rows), set(table.rows)
        unusable, latest = [], latest_time(times.now())
        for place in sorted(table.left):
            try:
                built[place] = self._build_one(
                    row_at(place), dates is not None, dates[place] if dates else None, latest
                )
            except InputError as error:
                built[place] = None
                unusable.append(Unusable.of(rows[place], None, None, error))
        events = list(filter(None, built)) if table.left else built
        kinds = (events, []) if self.kind == "assignments" else ([], events)
        return Events(*kinds, unusable, rows=list(compress(rows, built)) if table.left else rows)

    def _build_all(self, table: Table, columns: Columns, dates: list[int | None] | None) -> list[Any]:
        def column(name: str) -> list[Any]:
            return columns.get(name) or [self._default(name)] * len(table.rows)

        names = partial(parse_names, table)
        units, ids = parse_ids(table, column("unit_id"), column("ids"), self.spelling)
        moments: list[Any] = parse_times(table, column("timestamp"), self.spelling) if dates is None else dates
        latest = latest_time(times.now())
        if None in moments or min(moments, default=0) <= -CENTURIES or max(moments, default=0) > latest:
            fits = [dates is None if each is None else -CENTURIES < each <= latest for each in moments]
            table.left.update(place for place, fit in enumerate(fits) if not fit)
        if self.kind == "assignments":
            covariates = parse_covariates(table, column("covariates"))
            attributes = table.parsed(column("attributes"), parse_attributes)
            labels, variants = names(column("experiment_id")), names(column("variant"))
            return list(map(Assignment, labels, units, variants, moments, covariates, ids, attributes))
        metrics, values = names(column("metric")), parse_values(table, column("value"))
        optional = (names(column(name), required=False) for name in ("event_id", "experiment_id"))
        return list(map(Outcome, units, metrics, values, moments, *optional, ids))

    def _build_one(self, given: Fields, needs_date: bool, date: int | None, latest: int) -> Assignment | Outcome | None:
        fields, is_assignment = {**self.implied, **given}, self.kind == "assignments"
        delays = [(fields[name], unit) for name, unit in DELAYS.items() if name in fields]
        if any(delay is None for delay, _ in delays):
            return None  # the row is there for its unit, which had no such event
        try:
            event = (assignment_from if is_assignment else outcome_from)(fields, self.spelling)
            if (moment := date if needs_date else micros_of(event)) is not None:
                event.timestamp = moment = moment + sum(round(parse_value(delay) * unit) for delay, unit in delays)
                if not -CENTURIES < moment <= latest:
                    raise InputError("timestamp: more than a day in the future, or centuries in the past")
            elif needs_date:
                raise InputError("timestamp is missing")
        except InputError as error:
            raise EventError(error, fields, is_assignment) from None
        return event


def _flat(fields: Iterable[str]) -> list[str]:
    return sorted(each for each in fields if each.startswith(("ids.", "attributes.")))


def _row(columns: Columns, place: int) -> Fields:
    return {name: cells[place] for name, cells in columns.items()}
