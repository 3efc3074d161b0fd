"""The estimators. None of them knows an engine."""
