"""Multilevel models for a sample of contingency tables, after Montero Díaz and Guerra Ones."""
