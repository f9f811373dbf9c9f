"""Pruning, quantization, ONNX export and delivery. Internal: use the commands."""
