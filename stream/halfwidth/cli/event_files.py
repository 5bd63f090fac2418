"""The options that name files of events, which `replay` and `check` share."""

from dataclasses import dataclass
from datetime import UTC
from functools import cache
from glob import glob
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from halfwidth.cli import access, options
from halfwidth.cli.options import FILES, option
from halfwidth.model.times import parse_zone

if TYPE_CHECKING:
    from collections.abc import Iterator

    from halfwidth.model.events import Spelling
    from halfwidth.model.sources import Source
    from halfwidth.offline.files.event_builder import Kind
    from halfwidth.offline.files.opening import Opener
    from halfwidth.offline.files.streams import OnProgress
    from halfwidth.offline.selection import Selected, Selection


@dataclass
class Files:
    paths: "dict[Kind, list[Path]]"
    events: list[tuple[str | None, Path]]  # each with its topic
    opener: "Opener"
    sources: "list[Source]"
    preset: str | None
    columns: dict[str, str]
    date_order: Literal["dmy", "mdy"] | None
    timezone: str | None
    normalize_ids: bool

    @property
    def spelling(self) -> "Spelling":
        return spelling(self.timezone, self.normalize_ids)

    def source(self, topic: str | None) -> "Source":
        from halfwidth.model.sources import source_for

        return self.respelled(source_for(self.sources, self.preset, topic))

    def respelled(self, source: "Source") -> "Source":
        """A source's own zone comes before the flag's."""
        timezone = source.timezone if "timezone" in source.model_fields_set else self.timezone or source.timezone
        return source.model_copy(
            update={"timezone": timezone, "normalize_ids": source.normalize_ids or self.normalize_ids}
        )

    def split(self) -> "tuple[dict[Kind, list[Path]], list[tuple[Path, Source]]]":
        """The files in halfwidth's own shape, and those that a source reads."""
        source_of = cache(self.source)  # as an export may have thousands of parts
        paths, mapped = dict(self.paths), [(path, source_of(topic)) for topic, path in self.events]
        # Without --events, the mapping is meant for the other files, as far as it knows their kind of event.
        for kind in () if self.events else self.paths:
            offered = [self.source(None)] if self.preset else map(self.respelled, self.sources)
            if source := next((each for each in offered if getattr(each, kind)), None):
                other = "outcomes" if kind == "assignments" else "assignments"
                mapped += [(path, source.model_copy(update={other: []})) for path in paths.pop(kind)]
        return paths, mapped

    def select_plain(self, selection: "Selection", on_progress: "OnProgress") -> "Iterator[Selected]":
        from halfwidth.offline.files.events import EventFiles

        reader = EventFiles(selection.experiment, self.columns, self.date_order, self.spelling, self.opener)
        for kind, paths in self.split()[0].items():
            yield from reader.select(paths, kind, selection, on_progress)


def spelling(timezone: str | None, normalize_ids: bool) -> "Spelling":
    from halfwidth.model.events import Spelling

    return Spelling(parse_zone(timezone) if timezone else UTC, normalize_ids)


def _gather(arguments: dict[str, Any]) -> None:
    from halfwidth.offline.files.opening import Opener

    take, opener = arguments.pop, Opener(arguments.pop("encoding"))
    paths: dict[Any, list[Path]] = {kind: opener.files(e) for kind in ("assignments", "outcomes") if (e := take(kind))}
    events = [(topic, part) for topic, path in map(_with_topic, take("events")) for part in opener.files([path])]
    rest = "sources", "preset", "columns", "date_order", "timezone", "normalize_ids"
    arguments["files"] = Files(paths, events, opener, *map(take, rest))


def _with_topic(text: str) -> tuple[str | None, Path]:
    """A warehouse's folders have names such as `day=1`."""
    topic, _, path = text.partition("=")
    is_a_path = not path or Path(topic).name != topic or Path(text).exists() or glob(text)  # noqa: PTH207
    return (None, Path(text)) if is_a_path else (topic or None, Path(path))


files = options.stacked(
    option(
        "--assignments",
        type=FILES,
        multiple=True,
        help="A file that says who got which variant. For many parts: a folder, a quoted pattern, or the flag again.",
    ),
    option("--outcomes", type=FILES, multiple=True, help="A file that says what they then did, or its parts."),
    option(
        "--events",
        multiple=True,
        metavar="[TOPIC=]FILE",
        help="JSON events of both kinds; see --preset and --sources.",
    ),
    access.sources,
    access.preset,
    options.columns,
    options.date_order,
    options.encoding,
    options.spelling,
    access.gathering(_gather),
)
