"""How a single parameter of a model is referred to."""

ParameterKey = tuple[str | int, ...]
"""("fixed", column), ("sd", level, term), ("cor", level, term, term), ("residual",), ("shape",)."""
