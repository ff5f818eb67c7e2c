"""mtu-export, which writes ONNX files, plans and Triton repositories."""
