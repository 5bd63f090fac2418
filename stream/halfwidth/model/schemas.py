"""The JSON Schemas of every message and file. `make schemas` writes them to `schemas/`."""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from halfwidth.model.events import Assignment, Command, Outcome
from halfwidth.model.experiment import Experiment
from halfwidth.model.results import Alert, Rejected, Status, Stop

_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


def schemas() -> dict[str, str]:
    """Each schema's text, by its file's name."""
    messages = (Assignment, Outcome, Command, Stop, Status, Alert, Rejected)
    found: dict[type, dict[str, Any]] = {kind: msgspec.json.schema(kind) for kind in messages}
    found[Experiment] = Experiment.model_json_schema()
    return {
        f"{kind.__name__.lower()}.schema.json": json.dumps(_DIALECT | schema, indent=2) + "\n"
        for kind, schema in found.items()
    }


if __name__ == "__main__":
    for name, text in schemas().items():
        Path(sys.argv[1], name).write_text(text)
