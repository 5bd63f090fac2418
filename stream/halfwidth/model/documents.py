"""Reads the YAML and JSON that people write by hand, keeping every scalar as the text they typed."""

import json
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import yaml

from halfwidth.model.errors import InputError, quoted
from halfwidth.model.events import MAX_DEPTH, MAX_RECORD_BYTES

_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"
_NULLS = {"", "~", "null", "Null", "NULL"}
_MAX_NODES = 200_000  # after aliases are expanded
_MAX_ENTRIES = 12_000  # of one list or mapping; more definitions than that don't fit in a file


class NoDefinitionError(InputError):
    """The file is of another kind, rather than a definition with a mistake."""


def load_documents(
    path: Path, loader: type[yaml.BaseLoader] = yaml.BaseLoader, unquoted: Callable[[str], str] = str
) -> list[Any]:
    """`unquoted` marks the values that have no quotes, for a caller to whom `true` is not `"true"`."""
    text = _read_text(path)
    try:
        builder = _Builder(unquoted)
        documents = [builder.build(node, 0) for node in yaml.compose_all(_untabbed(text), loader)]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: not YAML or JSON: {error.problem}") from None
    except yaml.YAMLError:
        raise InputError(f"{path} holds a control character, so it is not YAML or JSON") from None
    except RecursionError:
        raise InputError(f"{path} is nested deeper than {MAX_DEPTH} levels") from None
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    return [document for document in documents if document is not None]


def encoding_of(data: bytes) -> str | None:
    """None if it does not look like text."""
    if is_ascii(data):
        return "utf-8"
    import chardet  # slow to load, and most files are plain ASCII

    return chardet.detect(data, max_bytes=len(data), compat_names=False, include_encodings=_ENCODINGS)["encoding"]


def is_ascii(data: bytes) -> bool:
    """Then every encoding gives the same text. In UTF-16, each ASCII letter comes with a zero."""
    return data.isascii() and b"\0" not in data


def encoding_name(encoding: str) -> str:
    """As editors call it."""
    return encoding.upper().removesuffix("-SIG").replace("CP125", "Windows-125")


def _read_text(path: Path) -> str:
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
            data = file.read(MAX_RECORD_BYTES + 1)
        if len(data) > MAX_RECORD_BYTES:
            raise NoDefinitionError(f"{path} is larger than 1 MiB")
        text = data.decode(encoding := encoding_of(data) or "utf-8")
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252") from None
    if (name := encoding_name(encoding)) != "UTF-8":
        warnings.warn(f"{path} was read as {name}. If it is not, save it as UTF-8.", UnicodeWarning, stacklevel=1)
    return text


def _untabbed(text: str) -> str:
    """JSON may be indented with tabs, and YAML may not."""
    try:
        json.loads(text)
    except ValueError:
        return text
    return text.replace("\t", " ")


class ShortLists(yaml.BaseLoader):
    """Refuses an endless list as it is read, since reading it to its end would take long."""

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        if parent is not None and len(parent.value) >= _MAX_ENTRIES:
            raise _problem(parent, f"a list or mapping has more than {_MAX_ENTRIES:,} entries")
        return super().compose_node(parent, index)


class _Builder:
    """YAML would read the variants `on` and `no` as booleans, `010` as 8, and let a key repeat."""

    def __init__(self, unquoted: Callable[[str], str]) -> None:
        self.nodes = 0
        self.unquoted = unquoted

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.nodes += 1
        if depth > MAX_DEPTH or self.nodes > _MAX_NODES:
            raise _problem(node, f"more than {MAX_DEPTH} levels or {_MAX_NODES:,} values")
        if isinstance(node, yaml.ScalarNode):
            if node.style is not None:
                return _text(node)
            return None if node.value in _NULLS else self.unquoted(_text(node))
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        mapping: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _problem(key, "a key must be plain text")
            if _text(key) in mapping:
                raise _problem(key, f"the key {quoted(key.value)} stands twice")
            built = self.build(value, depth + 1)
            if key.value == "<<" and isinstance(built, dict):
                merged = built
            else:
                mapping[_text(key)] = built
        return merged | mapping


def _text(node: yaml.ScalarNode) -> str:
    """JSON escapes an emoji as two halves, which YAML leaves apart."""
    return str(node.value).encode("utf-16", "surrogatepass").decode("utf-16", "replace").strip()


def _problem(node: yaml.Node, message: str) -> InputError:
    return InputError(f"line {node.start_mark.line + 1}: {message}")
