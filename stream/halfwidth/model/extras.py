"""The optional parts of an installation."""

from importlib.util import find_spec

from halfwidth.model.errors import InputError

_MODULES = {
    "avro": ["fastavro"],
    "protobuf": ["google", "google.protobuf", "google.type", "grpc_tools"],  # each package before its parts
    "msk": ["aws_msk_iam_sasl_signer"],
}


def require(extra: str) -> None:
    if not all(map(find_spec, _MODULES[extra])):
        raise InputError(f"this needs the {extra} extra: pip install 'halfwidth[{extra}]'")
