"""The fitted model: its files, scoring, metrics and summary."""
