"""Synthetic impression logs with known parameters."""
