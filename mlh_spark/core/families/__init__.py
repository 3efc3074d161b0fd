"""The response families. A module here is a family: it has the family's name, and a `FAMILY`."""

from importlib import import_module

from mlh_spark.core.family import MAX_EXPONENT, Family
from mlh_spark.core.family_names import FAMILY_NAMES

__all__ = ["FAMILIES", "MAX_EXPONENT", "Family"]

FAMILIES: dict[str, Family] = {
    name: import_module(f"{__name__}.{name}").FAMILY for name in FAMILY_NAMES
}
