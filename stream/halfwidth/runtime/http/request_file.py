"""A request file: one HTTP request, filled from each record's fields and from environment variables."""

import os
import re
import string
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import quote

import msgspec
from pydantic import BeforeValidator, Field, ValidationError, model_validator
from yarl import URL

from halfwidth.model.documents import load_documents
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.experiment import first_problem
from halfwidth.model.fields import Section, listed
from halfwidth.model.results import Alert, AlertKind, Stop
from halfwidth.runtime.http.addresses import checked_url
from halfwidth.runtime.http.webhook import Notice, Request, require_known
from halfwidth.stats.rule import Reason

_FIELDS = {*Stop.__struct_fields__, *Alert.__struct_fields__}
_VARIABLE, _LABEL = "env.", "labels."
_JSON_SCALAR = re.compile(r"true|True|TRUE|false|False|FALSE|-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")

Lookup = Callable[[str], Any]  # from a placeholder's name to its value


class _Template(string.Template):
    braceidpattern = r"[^{}]+"


class _Unquoted(str):
    """A scalar that was typed without quotes. Only a body reads one as a number or a boolean."""


class RequestFile(Section):
    method: Annotated[
        Literal["GET", "POST", "PUT", "PATCH", "DELETE"], BeforeValidator(lambda word: str(word).upper())
    ] = "POST"
    url: str
    headers: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]+$")], str] = Field({})
    body: Any = None
    accept: Annotated[list[Annotated[int, Field(ge=200, le=599)]], BeforeValidator(listed)] = Field([])

    def request(self, notice: Notice, record: bytes) -> Request:
        request = self._filled(record, _variable)
        origin, rest = _split(str(request.url))
        # Left to itself, yarl would undo some escapes, such as that of `;`.
        return request._replace(url=URL(f"{URL(origin)}{quote(rest, safe=string.punctuation)}", encoded=True))

    def shown(self, notice: Notice, record: bytes) -> Request:
        request = self._filled(record, lambda name: f"${{{name}}}")
        for name, text in self.headers.items():
            if name.lower() == "authorization" and _VARIABLE not in text:
                request.headers[name] = "(hidden)"
        return request

    def _filled(self, record: bytes, variable: Lookup) -> Request:
        event = msgspec.json.decode(record)
        return self._fill(lambda name: variable(name) if name.startswith(_VARIABLE) else _field(event, name))

    def _fill(self, lookup: Lookup) -> Request:
        headers = {name: _header(name, text, lookup) for name, text in self.headers.items()}
        body = b"" if self.body is None else msgspec.json.encode(_json(self.body, lookup))
        return Request(self.method, _url(self.url, lookup), headers, body, self.accept)

    @model_validator(mode="after")
    def _can_be_filled(self) -> Self:
        """A trial finds at the start what would otherwise fail at the first stop."""
        one, other = (_split(str(self._fill(_trial(value)).url))[0] for value in "12")
        if one != other:
            raise InputError("url: an event's field may stand only after the host, the port and a /")
        if checked_url(one, "url").user is not None and "authorization" in map(str.lower, self.headers):
            raise InputError("give a login in the url or an Authorization header, and not both")
        if own := {"host", "content-length", "transfer-encoding"}.intersection(map(str.lower, self.headers)):
            raise InputError(f"headers: leave out {min(own)}, which follows from the url and the body")
        return self


def load_request(path: Path, only: Collection[str] = ()) -> RequestFile:
    """It must be able to serve each alert kind that is asked for by name."""
    documents = load_documents(path, unquoted=_Unquoted)
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise InputError(f"{path}: expected one request, with keys such as method, url, headers and body")
    try:
        request = RequestFile.model_validate(documents[0])
    except ValidationError as error:
        raise InputError(f"{path}: {first_problem(error)}") from None
    used: dict[str, str] = {}
    request._fill(lambda name: used.setdefault(name, "1"))
    kinds = [word for word in only if word in get_args(AlertKind) and word not in get_args(Reason)]
    if kinds and (lacking := sorted(_FIELDS.intersection(used).difference(Alert.__struct_fields__))):
        raise InputError(f"{path}: an alert such as {kinds[0]} has no {lacking[0]}, so it could never be sent")
    return request


def _trial(value: str) -> Lookup:
    def lookup(name: str) -> str:
        if name.startswith(_VARIABLE):
            return _variable(name)
        if not name.startswith(_LABEL):
            require_known(name, _FIELDS, "field", f"write ${{{_VARIABLE}NAME}} for a variable")
        return value

    return lookup


def _variable(name: str) -> str:
    name = name.removeprefix(_VARIABLE)
    value = os.environ.get(name, "").strip()  # a secret from a file often ends in a line break
    if not value or not value.isprintable():
        problem = "is not one line of text" if value else "is not set"
        raise InputError(f"the environment variable {quoted(name)} {problem}")
    return value


def _field(event: dict[str, Any], name: str) -> Any:
    source = event.get("labels") if name.startswith(_LABEL) else event
    value = source.get(name.removeprefix(_LABEL)) if isinstance(source, dict) else None
    if name == "winner" and event.get("decision"):
        return value  # its null is an answer, where any other field's is a gap
    # Every alert has `turn_off`, and the others' empty list must not pass for "none is retired".
    if value is None or (name == "turn_off" and event.get("kind") not in (None, "variant_retired")):
        raise InputError(f"it has no {name}")
    return value


def _text(text: str, lookup: Lookup, escape: Callable[[str, str], str] = lambda name, value: value) -> str:
    """In one pass, so that no value is read as a template."""
    template, values = _Template(text), {}
    if not template.is_valid():
        raise InputError("a $ starts no placeholder such as ${assigned_as}; write $$ for the sign itself")
    for name in template.get_identifiers():
        if (value := lookup(name)) is None:
            raise InputError(f"it has no {name}")
        values[name] = escape(name, value if isinstance(value, str) else msgspec.json.encode(value).decode())
    return template.substitute(values)


def _url(text: str, lookup: Lookup) -> str:
    def escape(name: str, value: str) -> str:
        if name.startswith(_VARIABLE):  # it may be a base URL, with or without its last slash
            return value.rstrip("/") if f"{name}}}/" in text else value
        if not value:
            raise InputError(f"its {name} is empty")
        return quote(value, safe="")

    # Escaping the dots is no cure: servers and proxies take %2E%2E for `..` too.
    if {".", ".."}.intersection((url := _text(text, lookup, escape)).partition("?")[0].split("/")):
        raise InputError("a step of . or .. would move the url's path")
    return url


def _split(url: str) -> list[str]:
    """The scheme, host and port; and the rest."""
    return re.split(r"^([^/?#]*(?://[^/?#]*)?)", url)[1:]


def _header(name: str, text: str, lookup: Lookup) -> str:
    value = _text(text, lookup)
    if not (value.isascii() and value.isprintable() and value == value.strip()):
        raise InputError(f"the header {name} can carry only printable ASCII, with no space at either end")
    return value


def _json(node: Any, lookup: Lookup) -> Any:
    if isinstance(node, dict):
        return {_text(key, lookup): _json(value, lookup) for key, value in node.items()}
    if isinstance(node, list):
        return [_json(item, lookup) for item in node]
    if isinstance(node, _Unquoted) and _JSON_SCALAR.fullmatch(node):
        return msgspec.Raw(node.lower())
    if node and (alone := _Template.pattern.fullmatch(node)) and (name := alone["braced"] or alone["named"]):
        return lookup(name)  # with its own type, so that a list stays one
    return None if node is None else _text(node, lookup)
