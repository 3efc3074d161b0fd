"""Frequency method checking: how often the intervals hold the truth, in simulated data sets.

Each data set draws true means at fixed hyper-parameters, then responses, and is fitted afresh. The
simple estimate counts the intervals that hold their true mean. The Rao-Blackwellised one averages
the probability of that given the response, which is known exactly, and so has far less noise.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mlh_spark.conjugate import adm
from mlh_spark.conjugate.groups import GroupDesign
from mlh_spark.errors import InputError
from mlh_spark.methods.tasks import Tasks

BATCH_SETS, BATCH_ELEMENTS = 125, 30_000
"""Data sets are fitted in batches of at most this many, and this many groups in all."""

MAX_TASKS = 64
RESULT_BYTES = 256 << 20
"""What all tasks together may return. Each returns three sums for every group."""


class Truth(NamedTuple):
    """The hyper-parameters that data are simulated from."""

    alpha: float
    eta: np.ndarray  # (k,)


@dataclass(frozen=True)
class Coverage:
    """Each group's coverage, over the data sets that could be fitted."""

    simulations: int
    failed: int
    rao_blackwell: np.ndarray
    rao_blackwell_se: np.ndarray
    simple: np.ndarray
    simple_se: np.ndarray


def simulate_coverage(
    groups: GroupDesign, truth: Truth, level: float, simulations: int, seed: int, tasks: Tasks
) -> Coverage:
    """The paper's equations 13 to 16.

    The cut into batches and tasks depends only on the counts of groups and simulations, and a
    batch's random numbers only on the seed and its place. So every engine gives the same result.
    """
    k = len(groups.size)
    per_batch = max(1, min(BATCH_SETS, BATCH_ELEMENTS // k))
    batches = math.ceil(simulations / per_batch)
    pieces = max(1, min(batches, MAX_TASKS, RESULT_BYTES // (3 * 8 * k)))
    work = partial(_run, groups, truth, level, seed, simulations, per_batch)
    results = tasks.map(work, [range(first, batches, pieces) for first in range(pieces)])

    fitted = sum(count for count, _ in results)
    if fitted < 2:
        raise InputError(
            f"only {fitted} of {simulations:,} simulated data sets could be fitted, too few to "
            "estimate coverage; at these hyper-parameters too few groups have interior counts"
        )
    hit, excess, excess_squared = np.sum([sums for _, sums in results], axis=0) / fitted
    return Coverage(
        simulations=simulations,
        failed=simulations - fitted,
        rao_blackwell=level + excess,
        rao_blackwell_se=np.sqrt(np.maximum(excess_squared - excess**2, 0) / (fitted - 1)),
        simple=hit,
        simple_se=np.sqrt(hit * (1 - hit) / (fitted - 1)),
    )


def _run(
    groups: GroupDesign,
    truth: Truth,
    level: float,
    seed: int,
    simulations: int,
    per_batch: int,
    batches: range,
) -> tuple[int, np.ndarray]:
    """How many data sets were fitted; the sums of hits, of (chance − level) and of its square."""
    fitted, sums = 0, np.zeros((3, len(groups.size)))
    for batch in batches:
        sets = min(per_batch, simulations - batch * per_batch)
        hit, chance = _check(groups, truth, level, sets, np.random.default_rng([seed, batch]))
        fitted += len(hit)
        sums += [hit.sum(0), (chance - level).sum(0), ((chance - level) ** 2).sum(0)]
    return fitted, sums


def _check(
    groups: GroupDesign, truth: Truth, level: float, sets: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each fitted data set and group: whether the interval holds θ, and the chance of that."""
    family, size = groups.family, groups.size
    means, responses = family.draw(random, size, np.tile(truth.eta, (sets, 1)), truth.alpha)
    proper = groups.proper(responses)
    means, responses = means[proper], responses[proper]
    if not proper.any():
        return means, means
    mode = adm.find_mode(groups, responses)
    means, responses = means[mode.found], responses[mode.found]
    if not mode.found.any():
        return means, means
    found = adm.posterior(groups, responses, adm.Mode(*(part[mode.found] for part in mode)), level)
    below_upper, below_lower = (
        family.conditional_cdf(bound, responses, size, truth.eta, truth.alpha)
        for bound in (found.upper, found.lower)
    )
    return (found.lower <= means) & (means <= found.upper), below_upper - below_lower
