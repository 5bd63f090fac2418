"""A user's file as bytes or as text, whatever its encoding."""

import codecs
import gzip
import io
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import IO, Any

from halfwidth.model.documents import encoding_name, encoding_of, is_ascii
from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_RECORD_BYTES

OnProgress = Callable[[int, int | None], None]  # how much is done, and of how much if that is known

HEADER_WITHIN = 50  # lines
HEAD = 1 << 16  # bytes
_BLOCK = 1 << 20  # bytes
_START_OF_JSON = re.compile(r"\s*+(?:(?:#|//)[^\r\n]*+\s*+)*+(\{|\[\s*[{\]])")
_OBJECT = re.compile(r'\{ *"[^\t]*\}')
_LINE = re.compile(r"[^\r\n]*")


@dataclass
class Decoding:
    """How users' bytes are to be read, and each guess at how a file was meant."""

    encoding: str | None = None  # of the files that are in neither UTF-8 nor UTF-16
    keeps_json_bytes: bool = False  # as a worker gets them, unless `encoding` says that the file was saved otherwise
    guesses: list[str] = field(default_factory=list)

    def choose(self, file: str, sample: bytes, is_json: bool) -> tuple[str, str]:
        """The encoding, and its error handler."""
        found, given, notes = encoding_of(sample), self.encoding, self.guesses
        name = encoding_name(encoding := found if found and found.startswith("utf") else given or found or "utf-8")
        if is_json and self.keeps_json_bytes and not given:
            cure = "If only this file was saved so, give --encoding."
            notes += [f"{file} is not in UTF-8, which a worker needs. {cure}"] * (name != "UTF-8")
            return "utf-8-sig", "surrogateescape"
        if name != "UTF-8":
            cure = " If it is in another encoding, give --encoding." * (not given and found == "cp1252")
            notes.append(f"{file} was read as {name}.{cure}")
        return encoding, "strict"


class Stream(io.RawIOBase):
    """Bytes whose head can be looked at first, even from a pipe."""

    def __init__(
        self,
        file: IO[bytes] | gzip.GzipFile,
        name: str,
        decoding: Decoding,
        on_read: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.name, self.decoding = name, decoding
        self._file, self._on_read = file, on_read
        self.head = self._unread = file.read(HEAD)
        self._done = 0
        self.path: Path | None = None  # where these same bytes can be read in any order

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._unread = self._unread[: len(buffer)] or self._file.read(len(buffer)), self._unread[len(buffer) :]
        buffer[: len(data)] = data
        self._done += len(data)
        self._on_read(self._done)
        return len(data)

    @cached_property
    def is_json(self) -> bool:
        """It starts as JSON after any comments, or most of its first lines are objects."""
        text = self.head.decode(encoding_of(self.head) or "utf-8", "ignore")
        lines = list(filter(None, map(str.strip, lines_of(text))))[:HEADER_WITHIN]
        objects = sum(_OBJECT.fullmatch(line) is not None for line in lines)
        return _START_OF_JSON.match(text) is not None or 2 * objects >= max(len(lines), 1)

    def text(self, is_json: bool = False) -> Iterator[str]:
        """In parts, which may end anywhere. A file may not show its encoding until its millionth row."""
        file = io.BufferedReader(self, HEAD)
        for block in (blocks := iter(lambda: file.read(_BLOCK), b"")):
            if is_ascii(block):
                yield block.decode()
            else:  # with the bytes that follow, as the block may end within a character
                encoding, errors = self.decoding.choose(self.name, block + file.peek(), is_json)
                yield from codecs.iterdecode(chain([block], blocks), encoding, errors)

    @contextmanager
    def seekable_copy(self) -> Iterator[IO[bytes]]:
        """For the formats that are read from their end."""
        with self.path.open("rb") if self.path else tempfile.TemporaryFile() as file:
            if self.path is None:
                shutil.copyfileobj(self, file)
            yield file


def blocks_of(text: Iterator[str]) -> Iterator[str]:
    """The same text, in parts that end where a line does."""
    rest = ""
    for part in text:
        block = rest + part
        if (first := _LINE.match(block)) and first.end() > MAX_RECORD_BYTES:
            raise InputError("a line is longer than 1 MiB")
        end = max(block.rfind("\n"), block.rfind("\r", 0, -1)) + 1  # a last \r may have its \n still to come
        rest = block[end:]
        if end:
            yield block[:end]
    if rest:
        yield rest


def lines_of(block: str) -> list[str]:
    """Unlike `str.splitlines`, this leaves a form feed or a Unicode separator in its cell."""
    return io.StringIO(block, newline="").readlines()
