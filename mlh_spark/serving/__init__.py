"""Scoring inside a server: rows as dicts in Python, and the export to ONNX."""
