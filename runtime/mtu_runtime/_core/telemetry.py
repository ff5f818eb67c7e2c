"""Importing this turns ONNX Runtime's telemetry off, unless the user has made a choice."""

import os
import sys

_SWITCH = "ORT_DISABLE_TELEMETRY"

if _SWITCH not in os.environ:
    os.environ[_SWITCH] = "1"
    # It reads the variable as it starts. After that, this call is all that there is.
    if started := sys.modules.get("onnxruntime"):
        started.disable_telemetry_events()
