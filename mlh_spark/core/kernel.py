"""The optional compiled kernel for the quadrature (`_tilt.c`)."""

from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.core.family import CanonicalForm
from mlh_spark.core.quadrature import (
    HERMITE_RULES,
    TAIL_DROP,
    TRAPEZOID_CHECK,
    TRAPEZOID_STEP,
    hermite,
)
from mlh_spark.core.tree import Groups

CUMULANTS = ("exponential", "logistic", "reciprocal")  # exp η, log(1 + exp η) and exp(−η)


class TiltedMoments(NamedTuple):
    """What the quadrature finds. The arrays over cells have one spare place at the end.

    The last four are empty unless they are wanted.
    """

    log_mass: np.ndarray  # (groups,) leaves out Σ total · predictor
    centre: np.ndarray  # (groups,) E s
    expected: np.ndarray  # (cells,) size · E μ
    weight: np.ndarray  # (cells,) Cov(size · μ, u) / Var u
    excess: np.ndarray  # (cells,) size · E μ' − weight, for the observed information
    bend: np.ndarray  # (p, p) Σ Var Σ x size · (μ less its straight line in u); likewise
    cumulant: np.ndarray  # (cells,) size · E cumulant, for a family with a shape
    skewness: np.ndarray  # (groups,) see `Sites`


def tilted_moments(
    module: ModuleType,
    form: CanonicalForm,
    groups: Groups,
    predictor: np.ndarray,
    cavity: tuple[np.ndarray, ...],
    moments: TiltedMoments,
) -> np.ndarray:
    """Fill in the groups' moments, and mark the extreme groups that are left to NumPy."""
    pending, observed = np.ones(len(groups), bool), len(moments.excess) > 0
    given = predictor, groups.size, groups.summed_total, *cavity
    # NumPy's steps are as a rule well under their limit. These are at it, and exp η bends faster.
    step = TRAPEZOID_STEP if form.kernel == "logistic" else TRAPEZOID_STEP / 2
    module.tilt(
        CUMULANTS.index(str(form.kernel)),
        observed,
        groups.fixed.shape[1],
        [rule[1:] for rule in HERMITE_RULES],
        (step, TRAPEZOID_CHECK, TAIL_DROP),
        _hermite_tables(),
        groups.kernel_arrays,
        tuple(np.ascontiguousarray(part, float) for part in given),
        (pending, *moments),
    )
    if observed and isinstance(groups.fixed, CodedMatrix):
        moments.bend[:] = groups.fixed.basis.T @ moments.bend @ groups.fixed.basis
    return pending


@cache
def _hermite_tables() -> tuple[np.ndarray, ...]:
    rules = (hermite(count) for count, *_ in HERMITE_RULES)
    return tuple(np.vstack([points.T, weights.T, tail]) for points, weights, tail in rules)
