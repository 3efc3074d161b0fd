"""Helpers for Arrow and NumPy arrays that know nothing of models."""
