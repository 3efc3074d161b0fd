"""Parsing formulas, and their frozen encoding."""
