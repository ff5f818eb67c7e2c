"""mtu-export --restamp, for an ONNX file whose weights were edited on purpose."""

import os
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from mtu_runtime import ModelError
from mtu_runtime.internal.files import require_model_file
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.model_format import ModelInfo

from .._graph import metadata_of, stamp, stored_weights
from .outputs import write_model


def restamp_file(path: Path) -> None:
    require_model_file(path, "model")
    model = _read(path)
    metadata = metadata_of(model)
    ModelInfo.from_metadata(metadata, path)  # This refuses a file that is foreign or too new.
    for name, value in stored_weights(model).items():
        if not np.isfinite(value).all():
            raise ModelError(f"In '{path}', {name} holds NaN or infinity. Mend it first.")
    stamp(model)
    if metadata_of(model) == metadata:
        notice(f"The weights in '{path}' already match its digest, so it was left as it is.")
        return
    write_model(path, model.SerializeToString())
    notice(f"Recorded the digest of the weights that '{path}' now holds.")


def _read(path: Path) -> onnx.ModelProto:
    """The libraries' own reader would refuse the file, since its digest is wrong."""
    try:
        if path.suffix.lower() == ".onnx":
            model = onnx.load_from_string(path.read_bytes())
            onnx.load_external_data_for_model(model, os.fspath(path.parent))
            return model
    except (DecodeError, ValueError, onnx.checker.ValidationError):
        pass
    raise ModelError(f"'{path}' is not a whole ONNX file. Give --restamp one that ends in .onnx.")
