"""Reads definitions from files and folders, and writes out in full the metrics that they take from a library."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from halfwidth.model.documents import NoDefinitionError, ShortLists, load_documents
from halfwidth.model.errors import InputError, quoted
from halfwidth.model.experiment import Experiment, problems
from halfwidth.model.metric import Metric

Library = Path | str | Iterable[Path | str]

_SUFFIXES = ".yaml", ".yml", ".json"


class DefinitionFiles:
    """It goes on past an error, so that all can be listed. Of a library's files, only the metrics are read."""

    def __init__(self, paths: list[Path], library: Library = ()) -> None:
        self.experiments: dict[str, Experiment] = {}
        self.from_folders: set[str] = set()  # ids
        self.errors: list[InputError] = []
        self._metrics: dict[str, dict[str, Any]] = {}
        files, libraries = self._files(paths), [library] if isinstance(library, str | Path) else library
        entries = {path: self._entries(path) for path in self._files(map(Path, libraries)) | files}
        for path, in_folder in files.items():
            own = [each for each in entries[path] if not (in_folder and _has_only(each, "sources"))]
            for number, entry in enumerate(own, 1):
                with self._at(f"{path}, experiment {number}" if len(own) > 1 else str(path)):
                    self._add(entry, in_folder)
        if not (self.experiments or self.errors):
            self.errors.append(InputError(f"{' or '.join(map(str, paths))} holds no experiment"))

    @contextmanager
    def _at(self, where: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.errors += [type(error)(f"{where}: {each}" if where else each) for each in error.problems]

    @staticmethod
    def _files(paths: Iterable[Path]) -> dict[Path, bool]:
        """Each once, with whether it was only found in a folder."""
        found: dict[Path, tuple[Path, bool]] = {}
        for path in sorted(paths, key=Path.is_dir):
            for each in _in_folder(path) if path.is_dir() else [path]:
                found.setdefault(each.resolve(), (each, path.is_dir()))
        return dict(found.values())

    def _entries(self, path: Path) -> list[Any]:
        """A file holds one, a list of them, or several YAML documents. Those that are libraries are taken out."""
        entries: list[Any] = []
        with self._at():
            for document in load_documents(path, ShortLists):
                entries += document if isinstance(document, list) else [document]
        for metrics in (each["metrics"] for each in entries if _has_only(each, "metrics")):
            for place, metric in enumerate(metrics if isinstance(metrics, list) else [None]):
                with self._at(f"{path}: metrics[{place}]"):
                    self._add_metric(metric)
        return [each for each in entries if not _has_only(each, "metrics")]

    def _add_metric(self, keys: Any) -> None:
        if not isinstance(keys, dict):
            raise InputError("a library is a list of metrics, each with a name")
        if isinstance(name := keys.get("name"), str) and self._metrics.setdefault(name, keys) != keys:
            raise InputError(f"a library already has another metric {quoted(name)}")
        try:
            Metric.model_validate(keys)
        except ValidationError as error:
            raise InputError.of_all(problems(error)) from None

    def _add(self, entry: Any, in_folder: bool) -> None:
        if not isinstance(entry, dict):
            raise NoDefinitionError("expected keys such as id, variants, metrics and design")
        if isinstance(metrics := entry.get("metrics"), list):
            entry = entry | {"metrics": [self._in_full(*each) for each in enumerate(metrics)]}
        experiment = Experiment.parse(entry)
        if self.experiments.setdefault(experiment.id, experiment) is not experiment:
            raise InputError(f"id: {quoted(experiment.id)} is used twice")
        if in_folder:
            self.from_folders.add(experiment.id)

    def _in_full(self, place: int, metric: Any) -> Any:
        if not isinstance(metric, dict) or "use" not in metric:
            return metric
        changes = dict(metric)
        if (name := str(changes.pop("use"))) not in self._metrics:
            nearest = get_close_matches(name, self._metrics, n=1)
            hint = f"did you mean {quoted(nearest[0])}?" if nearest else "give its file or folder as --library"
            raise InputError(f"metrics[{place}].use: no library has the metric {quoted(name)}; {hint}")
        is_renamed = changes.get("name", name) != name  # and still reads the same outcomes
        return ({"event": name} if is_renamed else {}) | self._metrics[name] | changes


def _in_folder(folder: Path) -> list[Path]:
    found = (each for each in folder.rglob("*") if each.suffix.lower() in _SUFFIXES and not each.is_dir())
    return sorted(each for each in found if not any(part.startswith(".") for part in each.relative_to(folder).parts))


def _has_only(entry: Any, key: str) -> bool:
    return isinstance(entry, dict) and list(entry) == [key]


def load_experiments(path: Path, library: Library = ()) -> list[Experiment]:
    files = DefinitionFiles([path], library)
    if files.errors:
        raise files.errors[0]
    return list(files.experiments.values())


def load_experiment(path: Path | str, library: Library = ()) -> Experiment:
    """Read the one experiment in a YAML or JSON file. `library` names the files or folders of the metrics it uses."""
    experiments = load_experiments(Path(path), library)
    if len(experiments) > 1:
        raise InputError(f"{path} holds {len(experiments)} experiments, and only one can be used here")
    return experiments[0]
