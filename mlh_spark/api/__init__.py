"""The Python entry points: they open data on an engine and hand it to the shared code."""
