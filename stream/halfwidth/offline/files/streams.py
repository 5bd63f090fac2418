"""Opens users' files as text, whatever their compression and encoding."""

import codecs
import glob
import gzip
import io
import re
import shutil
import sys
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, chain
from pathlib import Path
from typing import IO, Any

from halfwidth.model.documents import encoding_name, encoding_of, is_ascii
from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_RECORD_BYTES

OnProgress = Callable[[int, int | None], None]  # how much is done, and of how much if that is known

HEADER_WITHIN = 50  # lines
_HEAD = 1 << 16
_BLOCK = 1 << 20  # bytes
_START_OF_JSON = re.compile(r"\s*+(?:(?:#|//)[^\r\n]*+\s*+)*+(\{|\[\s*[{\]])")
_OBJECT = re.compile(r'\{ *"[^\t]*\}')
_LINE = re.compile(r"[^\r\n]*")


class _InFileError(InputError):
    """Its message starts with the file's name."""


@dataclass
class Opener:
    """Opens files one after another, and notes each guess at how one was meant."""

    encoding: str | None = None  # of the files that are in neither UTF-8 nor UTF-16
    keeps_json_bytes: bool = False  # as a worker gets them, unless `encoding` says that the file was saved otherwise
    guesses: list[str] = field(default_factory=list)
    _found: list[str] = field(default_factory=list)
    _parts: set[Path] = field(default_factory=set)  # of which some may well be empty

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(self._found + self.guesses))

    def files(self, given: Sequence[Path]) -> list[Path]:
        """With those in each folder, and those that match each pattern."""
        found: list[Path] = []
        for path in given:
            if path.is_dir() or (glob.has_magic(str(path)) and not path.exists()):
                if not (parts := _files_in(path)):
                    raise InputError(f"there is no file with data in {path}")
                self._found.append(f"It found {len(parts):,} file{'s' * (len(parts) > 1)} in {path}.")
                found += parts
            else:
                found.append(path)
        if twice := [path for path, count in Counter(map(Path.resolve, found)).items() if count > 1]:
            raise InputError(f"{twice[0].name} is given twice")
        self._parts.update(found if len(found) > 1 else ())
        return found

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """An `InputError` in the block gains the first guess, which may be its cause."""
        try:
            yield
        except InputError as error:
            if not self.guesses or self.guesses[0] in str(error):
                raise
            raise InputError(f"{str(error).rstrip('.')}. {self.guesses[0]}") from error.__cause__

    @contextmanager
    def opened(self, paths: Sequence[Path], on_progress: OnProgress) -> Iterator[Iterator["Stream"]]:
        """`-` is standard input. An `InputError` in the block gains a file's name."""
        name = _name(paths[0]) + f" and {len(paths) - 1:,} more" * (len(paths) > 1)
        with self.explaining(), naming(name), closing(self._each(paths, on_progress)) as streams:
            yield streams

    def _each(self, paths: Sequence[Path], on_progress: OnProgress) -> Generator["Stream", None, None]:
        sizes = [path.stat().st_size if path.is_file() else 0 for path in paths]
        total = sum(sizes) or None
        for path, size, before in zip(paths, sizes, accumulate(sizes, initial=0), strict=False):
            with naming(name := _name(path)), ExitStack() as stack:
                file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
                stream = Stream(file, name, self, lambda done, before=before: on_progress(before + done, total))  # type: ignore[misc]
                stream.path = path if size else None
                if stream.head.startswith(b"\x1f\x8b"):
                    stream = Stream(gzip.GzipFile(fileobj=io.BufferedReader(stream, _HEAD)), name, self)
                if stream.head.startswith(b"\xd0\xcf\x11\xe0"):
                    raise InputError("this is an Excel workbook of the old kind, or with a password; save it as .xlsx")
                if path not in self._parts or stream.head.strip() not in (b"", b"[]"):
                    yield stream


class Stream(io.RawIOBase):
    """Bytes whose head can be looked at first, even from a pipe."""

    def __init__(
        self,
        file: IO[bytes] | gzip.GzipFile,
        name: str,
        opener: Opener,
        on_read: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.name, self.opener = name, opener
        self._file, self._on_read = file, on_read
        self.head = self._unread = file.read(_HEAD)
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
        text = self.head.decode("ascii" if is_ascii(self.head) else encoding_of(self.head) or "utf-8", "ignore")
        lines = list(filter(None, map(str.strip, lines_of(text))))[:HEADER_WITHIN]
        objects = sum(_OBJECT.fullmatch(line) is not None for line in lines)
        return _START_OF_JSON.match(text) is not None or 2 * objects >= max(len(lines), 1)

    def text(self, is_json: bool = False) -> Iterator[str]:
        """In parts, which may end anywhere. A file may not show its encoding until its millionth row."""
        file = io.BufferedReader(self, _HEAD)
        for block in (blocks := iter(lambda: file.read(_BLOCK), b"")):
            if is_ascii(block):
                yield block.decode()
            else:  # with the bytes that follow, as the block may end within a character
                yield from codecs.iterdecode(chain([block], blocks), *self._encoding(block + file.peek(), is_json))

    def _encoding(self, sample: bytes, is_json: bool) -> tuple[str, str]:
        """And its error handler."""
        found, given, notes = encoding_of(sample), self.opener.encoding, self.opener.guesses
        name = encoding_name(encoding := found if found and found.startswith("utf") else given or found or "utf-8")
        if is_json and self.opener.keeps_json_bytes and not given:
            cure = "If only this file was saved so, give --encoding."
            notes += [f"{self.name} is not in UTF-8, which a worker needs. {cure}"] * (name != "UTF-8")
            return "utf-8-sig", "surrogateescape"
        if name != "UTF-8":
            cure = " If it is in another encoding, give --encoding." * (not given and found == "cp1252")
            notes.append(f"{self.name} was read as {name}.{cure}")
        return encoding, "strict"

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


def _files_in(given: Path) -> list[Path]:
    """Less Spark's `_SUCCESS`, `_temporary` and their like. As in a shell, hidden names match nothing."""

    def matches(pattern: str) -> list[str]:
        return glob.glob(pattern, recursive=True)  # noqa: PTH207, since Path.glob takes no absolute pattern

    tops = [str(given)] if given.is_dir() else matches(str(given))
    paths = {Path(each) for top in tops for each in (top, *matches(f"{glob.escape(top)}/**"))}
    named = {name for name in given.parts if not glob.has_magic(name)}
    return sorted(each for each in paths if each.is_file() and all(n[0] != "_" for n in set(each.parts) - named))


@contextmanager
def naming(name: str) -> Iterator[None]:
    """What goes wrong in the block is told as a fault of this file, unless it is known to be another's."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise _InFileError(f"{name}: the gzip data is damaged or cut short") from None
    except OSError as error:
        raise _InFileError(f"can't read {name}: {error.strerror or error}") from None
    except UnicodeError:
        cure = "save it as UTF-8, or if it is in another encoding, give that as --encoding"
        raise _InFileError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252 throughout; {cure}") from None
    except InputError as error:
        if isinstance(error, _InFileError) or not name:
            raise
        raise _InFileError(f"{name}: {error}") from error


def _name(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)
