"""Building a TensorRT plan from an ONNX file, and testing it."""
