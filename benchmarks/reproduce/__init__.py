"""The papers' experiments. `python -m benchmarks.reproduce` writes docs/reproduction.md."""
