"""Options that several commands share. Each can also be set as a `HALFWIDTH_*` variable."""

import codecs
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from halfwidth.model import times
from halfwidth.model.errors import InputError

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
FILES = click.Path(allow_dash=True, path_type=Path)  # a file, or a folder or pattern of the parts of one
FOLDER = click.Path(file_okay=False, path_type=Path)
PUBLIC_TOPICS = ("experiments", "assignments", "outcomes", "stops", "alerts", "status", "rejected")
PORT = click.IntRange(1, 65535)
LOGIN = "--tls", "--sasl-", "--oauth-", "--msk-", "--schema-registry-"


class Command(click.Command):
    """Its help lists the many options for logging in apart from its own."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [row for each in self.get_params(ctx) if (row := each.get_help_record(ctx))]
        for title, is_login in ("Options", False), ("Logging in", True):
            if section := [row for row in rows if row[0].startswith(LOGIN) == is_login]:
                with formatter.section(title):
                    formatter.write_dl(section)


class Duration(click.ParamType):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return times.parse_duration(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


class Between(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return self.fail("nan is not a number", param, ctx) if number != number else number


class Share(click.ParamType):
    """A number, or a percentage."""

    name = "number"

    def __init__(self, number: click.ParamType = click.FLOAT) -> None:
        self._number = number

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, str) and value.rstrip().endswith("%"):
            value = float(f"{click.FLOAT.convert(value.rstrip()[:-1], param, ctx) / 100:.15g}")
        return self._number.convert(value, param, ctx)


def _renamed(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in pair[1:-1] for pair in pairs):
        raise click.BadParameter("write it as NAME=COLUMN")
    return dict(pair.split("=", 1) for pair in pairs)


def _zone(context: click.Context, parameter: click.Parameter, name: str | None) -> str | None:
    try:
        return name and times.parse_zone(name).key
    except InputError as error:
        raise click.BadParameter(str(error)) from None


def _encoding(context: click.Context, parameter: click.Parameter, name: str | None) -> str | None:
    try:
        "a".encode(name or "utf-8")  # `lookup` alone would take base64
        return name and codecs.lookup(name).name
    except (LookupError, ValueError):
        raise click.BadParameter(f"{name!r} is no encoding; give one such as windows-1250") from None


def moment(context: click.Context, parameter: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    from halfwidth.model.fields import parse_moment

    try:
        return parse_moment(text)
    except InputError as error:
        raise click.BadParameter(str(error)) from None


def file_to_write(*suffixes: str) -> Callable[[click.Context, click.Parameter, Path | None], Path | None]:
    """Checked first, so that a long run doesn't end in a file that can't be saved, or write over the data."""

    def check(context: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
        if path and (path.suffix.lower() not in suffixes or not path.parent.is_dir()):
            raise click.BadParameter(f"name a file that ends in {' or '.join(suffixes)}, in a folder that exists")
        return path

    return check


page, _picture = file_to_write(".html", ".htm"), file_to_write(".png", ".svg", ".pdf")


def option(flag: str, *names: str, **settings: Any) -> Decorator:
    variable = "HALFWIDTH_" + flag.removeprefix("--").upper().replace("-", "_")
    return click.option(flag, *names, envvar=variable, show_default=True, **settings)


def stacked(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


library = option(
    "--library",
    multiple=True,
    type=click.Path(path_type=Path),
    help="A file or folder with the metrics that a definition takes by `use`. May be repeated.",
)
as_json = option("--json", "as_json", is_flag=True, help="Print JSON.")
plot = option("--plot", type=FILE, callback=_picture, help="Draw a chart in this .png, .svg or .pdf file.")
report = option("--report", type=FILE, callback=page, help="Write the result as a page, in this .html file.")
columns = option(
    "--column",
    "columns",
    multiple=True,
    callback=_renamed,
    metavar="NAME=COLUMN",
    help="Read a metric or a field from a column of another name, as in purchase=bought. May be repeated.",
)
date_order = option(
    "--date-order", type=click.Choice(["dmy", "mdy"]), help="Whether 01/02/2026 has the day or the month first."
)
encoding = option(
    "--encoding",
    callback=_encoding,
    metavar="NAME",
    help="The encoding of the data files that are in neither UTF-8 nor UTF-16.  [default: windows-1252]",
)
spelling = stacked(
    option("--timezone", callback=_zone, metavar="ZONE", help="The zone of times that name none.  [default: UTC]"),
    option("--normalize-ids", is_flag=True, help="Ignore case, spaces around and a trailing .0 in the files' ids."),
)
replication = option(
    "--replication", type=click.IntRange(1), help="Replicas of new topics.  [default: up to 3, as the cluster allows]"
)
log_retention = option(
    "--log-retention",
    default="30d",
    type=Duration(),
    help="How long a new PREFIX.units keeps events, for a late or amended definition.",
)
partitions = option(
    "--partitions", type=click.IntRange(1, 1000), help="Partitions of new input and internal topics.  [default: 4]"
)
start = option(
    "--start", callback=moment, metavar="TIME", help="When the first unit comes.  [default: starts_at, or a Monday]"
)
units_per_day = option("--units-per-day", type=Between(1e-9, 1e15), help="How many new units come each day.")
