"""The TensorRT back end. These modules import without TensorRT or pycuda installed."""
