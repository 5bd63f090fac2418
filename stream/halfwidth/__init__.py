"""halfwidth says when an A/B test has enough data. The names in `__all__` are its Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from halfwidth.model.definition_files import load_experiment
    from halfwidth.model.errors import InputError
    from halfwidth.model.experiment import Experiment
    from halfwidth.model.results import Status, Stop
    from halfwidth.offline.api import Replay, replay, replay_events, unit_table

__all__ = [
    "Experiment",
    "InputError",
    "Replay",
    "Status",
    "Stop",
    "load_experiment",
    "replay",
    "replay_events",
    "unit_table",
]

_MODULES = ("model.errors", "model.definition_files", "model.results", "offline.api")


def __getattr__(name: str) -> Any:
    """Loaded at first use, so that the command starts without SciPy."""
    if name in __all__:
        modules = (import_module(f"halfwidth.{module}") for module in _MODULES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))
    raise AttributeError(f"module 'halfwidth' has no attribute {name!r}")
