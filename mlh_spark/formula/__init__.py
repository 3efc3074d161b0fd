"""Formulas in lme4's notation: parsing, and the columns that their terms stand for."""

from mlh_spark.formula.parse import Formula, RandomTerm, parse_formula

__all__ = ["Formula", "RandomTerm", "parse_formula"]
