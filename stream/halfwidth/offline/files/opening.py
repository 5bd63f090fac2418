"""Finds and opens users' files, gzipped or not, and names the one that has a fault."""

import glob
import gzip
import io
import sys
import zlib
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from pathlib import Path

from halfwidth.model.errors import InputError
from halfwidth.offline.files.streams import HEAD, Decoding, OnProgress, Stream


class _InFileError(InputError):
    """Its message starts with the file's name."""


@dataclass
class Opener(Decoding):
    """Opens files one after another."""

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
    def opened(self, paths: Sequence[Path], on_progress: OnProgress) -> Iterator[Iterator[Stream]]:
        """`-` is standard input. An `InputError` in the block gains a file's name."""
        name = _name(paths[0]) + f" and {len(paths) - 1:,} more" * (len(paths) > 1)
        with self.explaining(), naming(name), closing(self._each(paths, on_progress)) as streams:
            yield streams

    def _each(self, paths: Sequence[Path], on_progress: OnProgress) -> Generator[Stream, None, None]:
        sizes = [path.stat().st_size if path.is_file() else 0 for path in paths]
        total = sum(sizes) or None

        def on_read(before: int, done: int) -> None:
            on_progress(before + done, total)

        for path, size, before in zip(paths, sizes, accumulate(sizes, initial=0), strict=False):
            with naming(name := _name(path)), ExitStack() as stack:
                file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
                stream = Stream(file, name, self, partial(on_read, before))
                stream.path = path if size else None
                if stream.head.startswith(b"\x1f\x8b"):
                    stream = Stream(gzip.GzipFile(fileobj=io.BufferedReader(stream, HEAD)), name, self)
                if stream.head.startswith(b"\xd0\xcf\x11\xe0"):
                    raise InputError("this is an Excel workbook of the old kind, or with a password; save it as .xlsx")
                if path not in self._parts or stream.head.strip() not in (b"", b"[]"):
                    yield stream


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
