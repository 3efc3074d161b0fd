"""A bounded sample of each day's keys at each level, to tell whether days share their keys.

A sample holds the keys with the smallest hashes (a bottom-k sketch). Every day uses the same hash,
so a key that is sampled on one day is also sampled on the others that have it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.cells.paths import hash_labels
from mlh_spark.core.hashing import mix
from mlh_spark.encoding.keys import Keys
from mlh_spark.formula.parse import Grouping

SAMPLE_KEYS = 1024
_ALL = 2**64 - 1


@dataclass(frozen=True, eq=False)
class KeySample:
    """The keys of one level on one day."""

    all_rows: int = 0
    keyed_rows: int = 0  # rows that have all of the level's columns, sampled or not
    hashes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of each sampled key

    @staticmethod
    def of(hashes: np.ndarray, keyed: np.ndarray, rows: np.ndarray) -> "KeySample":
        """From some rows' hashes, whether they have a key, and how many input rows each is."""
        smallest = _smallest(hashes[keyed], rows[keyed])
        return KeySample(int(rows.sum()), int(rows[keyed].sum()), *smallest)

    @property
    def limit(self) -> int:
        """Every key of the day whose hash is at most this is in the sample."""
        return int(self.hashes.max()) if len(self.hashes) == SAMPLE_KEYS else _ALL

    def merge(self, other: "KeySample") -> "KeySample":
        smallest = _smallest(np.append(self.hashes, other.hashes), np.append(self.rows, other.rows))
        counts = self.all_rows + other.all_rows, self.keyed_rows + other.keyed_rows
        return KeySample(*counts, *smallest)


class KeyOverlap(NamedTuple):
    """How much of a day's sample some other days have too."""

    keys: int
    known_keys: int
    known_share: float  # of the rows


def level_hashes(keys: Keys, levels: Sequence[Grouping]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each level, a hash of each row's key, and whether the row has one."""
    columns = {name: hash_labels(labels.dictionary)[labels.codes] for name, labels in keys.items()}
    for level in levels:
        hashes = np.zeros(len(columns[level[0]]), np.uint64)
        for name in level:
            hashes = mix(hashes ^ columns[name])
        yield hashes, np.logical_and.reduce([keys[name].codes >= 0 for name in level])


def overlaps(samples: Sequence[KeySample]) -> tuple[list[KeyOverlap], list[KeyOverlap]]:
    """Each day's overlap with all the other days, and with the earlier ones. Oldest first."""
    hashes = np.concatenate([sample.hashes for sample in samples])
    _, first, key, days = np.unique(hashes, True, True, True)
    limit = np.uint64(sorted(sample.limit for sample in samples)[(len(samples) - 1) // 2])
    with_others, with_earlier, start = [], [], 0
    for sample in samples:
        comparable = sample.hashes <= limit  # most days would have sampled these
        own, rows = key[start : start + len(sample.hashes)][comparable], sample.rows[comparable]
        with_others.append(_overlap(rows, days[own] > 1))
        with_earlier.append(_overlap(rows, first[own] < start))
        start += len(sample.hashes)
    return with_others, with_earlier


def _smallest(hashes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `SAMPLE_KEYS` smallest distinct hashes, and the rows of each."""
    if len(hashes) > 32 * SAMPLE_KEYS:  # with many keys, the lowest sixteenth holds them all
        low = np.flatnonzero(hashes <= np.uint64(_ALL // 16))
        found = _smallest_of_all(hashes[low], rows[low])
        if len(found[0]) == SAMPLE_KEYS:
            return found
    return _smallest_of_all(hashes, rows)


def _smallest_of_all(hashes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(hashes):
        return hashes, rows
    encoded = to_arrow(hashes).dictionary_encode()
    distinct = to_numpy(encoded.dictionary)
    kept = np.argsort(distinct)[:SAMPLE_KEYS]
    return distinct[kept], np.bincount(to_numpy(encoded.indices), rows)[kept]


def _overlap(rows: np.ndarray, known: np.ndarray) -> KeyOverlap:
    return KeyOverlap(len(rows), int(known.sum()), float(rows[known].sum() / max(rows.sum(), 1)))
