"""Reads a table of past units, to resample or to plan from."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.offline.files.formats import read_chunks
from halfwidth.offline.files.streams import OnProgress, opened
from halfwidth.offline.table_replay import ValueColumns
from halfwidth.stats.arrays import Floats


def read_pilot(
    experiment: Experiment, path: Path, renamed: Mapping[str, str], on_progress: OnProgress
) -> tuple[Floats, list[str]]:
    """A row of values for each unit, NaN where one is missing; and notes on how they were read."""
    columns = ValueColumns(experiment, renamed)
    with opened(path, on_progress) as stream:
        parts = [columns.read(chunk) for chunk in read_chunks(stream, columns.names)]
        table = np.concatenate(parts) if parts else np.empty((0, len(columns.names)))
        for name, values in zip(columns.names[: len(experiment.metrics)], table.T, strict=False):
            if len(np.unique(values[~np.isnan(values)])) < 2:
                raise InputError(f"the column {name!r} has fewer than two different values")
    if experiment.spreads_ties:
        table = np.column_stack([table, np.random.default_rng(0).random(len(table))])
    return table, columns.notes
