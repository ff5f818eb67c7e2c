"""TensorRT plans on an NVIDIA GPU. See docs/tensorrt.md for what has been run."""
