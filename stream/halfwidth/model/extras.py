"""The optional parts of an installation."""

from importlib.util import find_spec

from halfwidth.model.errors import InputError

_MODULES = {"plots": "matplotlib", "parquet": "pyarrow", "avro": "fastavro"}


def require(extra: str) -> None:
    if find_spec(_MODULES[extra]) is None:
        raise InputError(f"this needs the {extra} extra: pip install 'halfwidth[{extra}]'")
