"""Reads a table of past units, to resample or to plan from, and gives past units' baselines."""

from collections.abc import Mapping, Sequence
from math import sqrt
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from halfwidth.model.errors import InputError
from halfwidth.model.experiment import Experiment
from halfwidth.offline.files.formats import read_chunks
from halfwidth.offline.files.opening import Opener
from halfwidth.offline.files.streams import OnProgress
from halfwidth.offline.table_replay import ValueColumns
from halfwidth.stats.arrays import Floats
from halfwidth.stats.readout import are_binary
from halfwidth.stats.sample import Sample

_FEWEST = 10  # values that are not 0
_HEAVY = 5  # a kurtosis from which the conservative mode takes clearly more units


def read_pilot(
    experiment: Experiment, paths: Sequence[Path], renamed: Mapping[str, str], opener: Opener, on_progress: OnProgress
) -> tuple[Floats, list[str]]:
    """A row of values for each unit, NaN where one is missing; and notes on how they were read."""
    columns = ValueColumns(experiment, renamed)
    with opener.opened(opener.files(paths), on_progress) as streams:
        parts = list(map(columns.read, read_chunks(streams, columns.names)))
        table = np.concatenate(parts) if parts else np.empty((0, len(columns.names)))
        for name, values in zip(columns.names[: len(experiment.metrics)], table.T, strict=False):
            if len(np.unique(values[~np.isnan(values)])) < 2:
                raise InputError(f"the column {name!r} has fewer than two different values")
    if experiment.spreads_ties:
        table = np.column_stack([table, np.random.default_rng(0).random(len(table))])
    return table, opener.notes + columns.notes


def baselines_of(experiment: Experiment, trials: list[list[Sample]], notes: list[str]) -> dict[str, Any]:
    """The medians over some trials, each with a sample for each metric."""
    found: dict[str, Any] = {}
    for metric, *samples in zip(experiment.metrics, *trials, strict=True):
        if sum(each.not_zero for each in samples) < _FEWEST:
            notes.append(f"{metric.name} gets no baseline, as fewer than {_FEWEST} units have a value other than 0.")
            continue
        moments = [each.moments for each in samples if each.moments.n]
        mean, sd = median(each.mean for each in moments), median(sqrt(max(each.variance, 0)) for each in moments)
        mean, sd = min(max(float(f"{mean:.4g}"), metric.limits[0]), metric.limits[1]), float(f"{sd:.4g}")
        kurtosis = median([each.kurtosis for each in moments if each.variance > 0] or [0])
        tails = {"kurtosis": round(kurtosis)} if kurtosis > _HEAVY and experiment.design.mode == "conservative" else {}
        found[metric.name] = mean if are_binary(samples) and 0 < mean < 1 else {"mean": mean, "sd": sd} | tails
    return found
