"""The Gaussian solver behind the sites of a model with several trees. `solver.py` is the start."""
