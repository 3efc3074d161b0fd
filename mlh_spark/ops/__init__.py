"""Retraining on a schedule: the window of days, the gate, and the registry of versions."""
