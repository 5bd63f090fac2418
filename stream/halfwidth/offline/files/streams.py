"""Opens a user's file as text, whatever its compression and encoding."""

import gzip
import io
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from halfwidth.model.documents import encoding_of
from halfwidth.model.errors import InputError
from halfwidth.model.events import MAX_RECORD_BYTES

OnProgress = Callable[[int, int | None], None]  # how much is done, and of how much if that is known

HEADER_WITHIN = 50  # lines
_HEAD = 1 << 16
_BLOCK = 1 << 20  # characters
_START_OF_JSON = re.compile(r"\s*+(?:(?:#|//)[^\r\n]*+\s*+)*+(\{|\[\s*[{\]])")
_OBJECT = re.compile(r'\{ *"[^\t]*\}')
_LINE = re.compile(r"[^\r\n]*")


class Stream(io.RawIOBase):
    """Bytes whose head can be looked at first, even from a pipe."""

    def __init__(self, file: IO[bytes] | gzip.GzipFile, on_read: Callable[[int], None] = lambda _: None) -> None:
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

    @property
    def is_json(self) -> bool:
        """It starts as JSON after any comments, or most of its first lines are objects."""
        text = self.head.decode(encoding_of(self.head)[0], "ignore")
        lines = list(filter(None, map(str.strip, lines_of(text))))[:HEADER_WITHIN]
        objects = sum(_OBJECT.fullmatch(line) is not None for line in lines)
        return _START_OF_JSON.match(text) is not None or 2 * objects >= max(len(lines), 1)

    def text(self) -> Iterator[str]:
        """In parts, which may end anywhere."""
        reader = io.TextIOWrapper(io.BufferedReader(self, _HEAD), *encoding_of(self.head), newline="")
        return iter(lambda: reader.read(_BLOCK), "")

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


@contextmanager
def opened(path: Path, on_progress: OnProgress) -> Iterator[Stream]:
    """`-` is standard input. An `InputError` raised in the block gains the file's name."""
    name = "standard input" if str(path) == "-" else str(path)
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            size = path.stat().st_size if path.is_file() else None
            stream = Stream(file, lambda done: on_progress(done, size))
            stream.path = path if size else None
            if stream.head.startswith(b"\x1f\x8b"):
                stream = Stream(gzip.GzipFile(fileobj=io.BufferedReader(stream, _HEAD)))
            if stream.head.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError("this is an Excel workbook of the old kind, or with a password; save it as .xlsx")
            yield stream
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{name}: the gzip data is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"can't read {name}: {error.strerror or error}") from None
    except UnicodeError:
        raise InputError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
