"""Quiet logs for the commands that keep running."""

import logging
import time

import click

from halfwidth.cli.options import option, stacked

log_options = stacked(
    option("--log-level", default="info", type=click.Choice(["debug", "info", "warning", "error"])),
)


def start_logging(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)sZ %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S"))
    logging.Formatter.converter = time.gmtime
    logging.getLogger().addHandler(handler)
    logging.getLogger("halfwidth").setLevel(level.upper())
    # The libraries log each retry as an error, and at debug level whole messages with their contents.
    logging.getLogger().setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
