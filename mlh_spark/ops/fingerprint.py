"""The fingerprint of a run: a hash of all that decides its model.

Registries hold fingerprints, by which a run that was already made is known. So the same rows and
settings must give the same fingerprint in every release.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields
from datetime import date
from typing import Any

import numpy as np

from mlh_spark.encoding.validator import RowValidator
from mlh_spark.encoding.values import read_labels
from mlh_spark.model.stored_hashes import label_hashes, splitmix64
from mlh_spark.ops.settings import Schedule

_ALWAYS_STATED = ("formula", "family", "coarse", "bad_rows", "seed")


def stated_settings(*groups: Any) -> dict[str, Any]:
    """The values in some dataclasses of settings, by their keys in a configuration file.

    Most are stated only when they are not at their default, so that a setting which a later
    release adds changes the fingerprint only for those who use it.
    """
    return {
        field.name: value
        for group in groups
        for field in fields(group)
        if (value := getattr(group, field.name)) != field.default or field.name in _ALWAYS_STATED
    }


def row_digests(validator: RowValidator, names: list[str]) -> np.ndarray:
    """Each row's term of its day's digest, which is their sum modulo 2⁶⁴."""
    hashes = np.zeros(validator.size, np.uint64)
    for name in names:
        labels = read_labels(validator.column(name), validator.conventions)
        hashes = splitmix64(hashes ^ label_hashes(labels.dictionary)[labels.codes])
    return hashes * validator.count.astype(np.uint64)


def fingerprint(
    settings: Mapping[str, Any], schedule: Schedule, digests: Mapping[date, int]
) -> str:
    """It does not depend on the engine, the files' names or the gate's thresholds."""
    by_day = {str(day): digests[day] for day in schedule.days}
    content = [settings, schedule.holdout_days, schedule.half_life_days, by_day]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
