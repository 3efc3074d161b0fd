"""Scheduled retraining: its window of days, its gate, and the registry of versions."""
