"""Loads an exported controller and runs it. Needs only NumPy and onnxruntime."""
