"""The ways a command fails on purpose. Each message is one line that names the cause."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_EMOJI, _FLAG_TAGS = range(0x1F300, 0x1FB00), range(0xE0020, 0xE0080)


class InputError(ValueError):
    """Something the user gave can't be used."""

    further: Sequence[str] = ()

    @staticmethod
    def of_all(problems: Iterable[str]) -> "InputError":
        """Its message is the first."""
        first, *further = problems
        (error := InputError(first)).further = further
        return error

    @property
    def problems(self) -> list[str]:
        return [str(self), *self.further]


class UnavailableError(RuntimeError):
    """Something halfwidth depends on, such as the broker or the disk, can't be used."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror}") from None


def is_printable(text: str) -> bool:
    """As `str.isprintable`, but with what Persian, Chinese and emoji need: joiners, a wide space, and newer emoji."""
    return all(
        each.isprintable() or each in "\u200c\u200d\u3000" or ord(each) in _EMOJI or ord(each) in _FLAG_TAGS
        for each in text
    )


def quoted(value: object, limit: int = 60) -> str:
    """Quote users' text for a message: short, on one line, with control characters escaped."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 1] + "…"
