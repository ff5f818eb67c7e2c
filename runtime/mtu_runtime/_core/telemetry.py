"""Importing this turns ONNX Runtime's telemetry off, unless the user has made a choice."""

import os
import sys

_SWITCH = "ORT_DISABLE_TELEMETRY"

if _SWITCH not in os.environ:
    os.environ[_SWITCH] = "1"
    # ONNX Runtime reads the variable only as it starts. If it has started, this call is the most
    # that can be done.
    if started := sys.modules.get("onnxruntime"):
        started.disable_telemetry_events()
