"""All that a replay has read for one experiment. It comes back in parts, each with all the events of its units."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from halfwidth.model.times import NEVER
from halfwidth.offline.selection import Kind, Origin, Selected, Selection, counts_of
from halfwidth.offline.sorting import Spool
from halfwidth.stages.event_counts import add_reason
from halfwidth.stages.ingest.readers import Subject, Unusable
from halfwidth.stages.rows import Loss

_MOST_NAMES = 100_000
_MOST_TOLD = 20
_BY_UNIT = "SELECT coalesce(hash(unit), position::UBIGINT) AS hash, * FROM added ORDER BY hash"


@dataclass
class OfKind:
    """What is known of the assignments, or of the outcomes, before they are joined."""

    names: Counter[str] = field(default_factory=Counter)  # all that were read: experiments' labels, or outcomes'
    count: int = 0  # of those that the experiment reads
    first: int = NEVER  # of their times
    first_id: str | None = None
    first_undated: str | None = None  # its unit
    undated_at: int = 0  # the time that those are given


class EventLog:
    def __init__(self, selection: Selection) -> None:
        self.selection, self.experiment = selection, selection.experiment
        self.assignments, self.outcomes = OfKind(), OfKind()
        self.variants: Counter[str] = Counter()
        self.segment_counts: dict[str, Counter[str]] = {column: Counter() for column in selection.segments}
        self.rejected: dict[Subject, dict[str, int]] = {}  # by reason
        self.first, self.last = NEVER, -NEVER  # of the times on its events
        self.losses: list[Loss] = []
        self.notices: list[str] = []  # of input that is gone
        self.origins: list[tuple[int, Origin]] = []  # each after its first position
        self._unusable: dict[Origin, tuple[Unusable, int]] = {}  # the first, and their number
        self.rewrite: Callable[[Any], Any] = lambda part: part  # as it is given out
        self._size = 0
        self._spool = Spool()
        self._spool.add(selection.schema.append(pa.field("position", pa.int64())).empty_table())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.__exit__()

    def add(self, parts: Iterable[Selected]) -> None:
        for part in parts:
            if not self.origins or self.origins[-1][1] != part.origin:
                self.origins.append((self._size, part.origin))
            for known, names in (self.assignments.names, part.labels), (self.outcomes.names, part.names):
                known.update(names if len(known) < _MOST_NAMES else {key: names[key] for key in names.keys() & known})
            self.last = max(self.last, part.last)
            for each in part.unusable:
                first, count = self._unusable.get(part.origin, (each, 0))
                self._unusable[part.origin] = first, count + 1
                if each.subject and (each.subject in self.rejected or len(self.rejected) < _MOST_NAMES):
                    add_reason(self.rejected.setdefault(each.subject, {}), each.reason)
            for table in filter(len, part.tables):
                self._note(table)
                self._spool.add(table.append_column("position", pa.array(self._size + np.arange(len(table)))))
                self._size += len(table)

    def _note(self, table: Any) -> None:
        if (kind := table["kind"][0].as_py()) not in (Kind.assignment, Kind.outcome):
            return
        known = self.outcomes if kind else self.assignments
        known.count += len(table)
        known.first_id = known.first_id or pc.first(table["unit"]).as_py()
        if table["time"].null_count and not known.first_undated:
            known.first_undated = table["unit"].filter(table["time"].is_null())[0].as_py() or "(none)"
        known.first = min(known.first, pc.fill_null(pc.min(table["time"]), NEVER).as_py())
        self.first = min(self.first, known.first)
        if kind == Kind.assignment:
            self.variants.update(counts_of(table["name"]))
            for column, counts in self.segment_counts.items():
                counts.update(counts_of(table[column]))

    @property
    def size(self) -> int:
        return self.assignments.count + self.outcomes.count

    @property
    def fits_in_memory(self) -> bool:
        return not self._spool.is_on_disk

    @property
    def left_out(self) -> str | None:
        notes = [
            f"{count:,} of the events in {name}{'' if partition is None else f'-{partition}'} can't be used and are "
            f"left out, the first {'in row' if partition is None else 'at offset'} {first.offset}: {first.reason}."
            for (name, partition), (first, count) in self._unusable.items()
        ]
        return " ".join([*self.notices[:_MOST_TOLD], *notes[:_MOST_TOLD]]) or None

    def parts(self) -> Iterator[Any]:
        """Without a window, where that can break a tie, each is in the order in which it was read."""
        if self.fits_in_memory:
            yield self.rewrite(self._dated(self._spool.whole()))
            return
        carried: list[Any] = []
        for table in self._spool.sorted_on_disk(_BY_UNIT):  # its last unit may go on in the next
            hashes = table["hash"].to_numpy()
            if last := int(np.searchsorted(hashes, hashes[-1])):
                yield self._part([*carried, table.slice(0, last)])
                carried = []
            carried.append(table.slice(last))
        yield self._part(carried)

    def _part(self, tables: list[Any]) -> Any:
        whole = pa.concat_tables(tables)
        return self.rewrite(self._dated(whole if self.experiment.windows else whole.sort_by("position")))

    def _dated(self, table: Any) -> Any:
        if not table["time"].null_count:
            return table
        given = np.array([self.assignments.undated_at, *[self.outcomes.undated_at] * 3])[table["kind"].to_numpy()]
        return table.set_column(table.column_names.index("time"), "time", pc.coalesce(table["time"], pa.array(given)))
