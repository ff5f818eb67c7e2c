"""Running ONNX files in ONNX Runtime."""
