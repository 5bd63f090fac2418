"""Quiet logs for the commands that keep running. They never hold a secret, an event or an estimate."""

import json
import logging
from datetime import UTC, datetime

import click

from halfwidth.cli.options import option, stacked

log_options = stacked(
    option("--log-level", default="info", type=click.Choice(["debug", "info", "warning", "error"])),
    option("--log-format", default="plain", type=click.Choice(["plain", "json"])),
)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        message = super().format(record)
        if self._as_json:
            return json.dumps(
                {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": message}
            )
        return f"{time} {record.levelname} {message}"


def start_logging(level: str, style: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(style == "json"))
    logging.getLogger().addHandler(handler)
    logging.getLogger("halfwidth").setLevel(level.upper())
    # The libraries log each retry as an error, and at their debug level whole messages and handshakes.
    for name in (None, "halfwidth.runtime.internals"):  # Faust's classes log under the module that subclasses them
        logging.getLogger(name).setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
