"""A model as an ONNX graph of standard operators. Only this package needs `onnx`."""
