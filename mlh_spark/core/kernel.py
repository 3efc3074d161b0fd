"""The optional compiled kernel for the Gauss-Hermite rules (`_tilt.c`)."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from mlh_spark.core.family import CanonicalForm
from mlh_spark.core.quadrature import HERMITE_RULES, hermite
from mlh_spark.core.tree import Groups

CUMULANTS = ("exponential", "logistic", "reciprocal")  # exp η, log(1 + exp η) and exp(−η)


class TiltedMoments(NamedTuple):
    """What the quadrature finds. The arrays over cells have one spare place at the end."""

    log_mass: np.ndarray  # (groups,) leaves out Σ total · predictor
    centre: np.ndarray  # (groups,) E s
    expected: np.ndarray  # (cells,) size · E μ
    weight: np.ndarray  # (cells,) Cov(size · μ, u) / Var u
    excess: np.ndarray  # (cells,) size · E μ' − weight; only for the observed information
    bend: np.ndarray  # (p, p) Σ Var Σ x size · (μ less its straight line in u); likewise
    cumulant: np.ndarray  # (cells,) size · E cumulant; empty unless the family has a shape


def hermite_moments(
    module: ModuleType,
    form: CanonicalForm,
    groups: Groups,
    predictor: np.ndarray,
    cavity: tuple[np.ndarray, ...],
    observed_information: bool,
    moments: TiltedMoments,
) -> np.ndarray:
    """Fill in the moments of the groups that pass a rule, and mark those that pass none."""
    pending = np.ones(len(groups), bool)
    places = [np.ascontiguousarray(part, np.int32) for part in (groups.start, groups.pattern)]
    numbers = (groups.fixed, predictor, groups.size, groups.summed_total, *cavity)
    arrays = [*places, *(np.ascontiguousarray(part, float) for part in numbers), pending, *moments]
    assert len(predictor) == groups.start[-1] and all(len(part) == len(groups) for part in cavity)
    for count, widest, allowed in HERMITE_RULES:
        points, log_weights, tail = hermite(count)
        rule = np.vstack([points.T, log_weights.T, tail])
        flags = CUMULANTS.index(str(form.kernel)), observed_information
        module.tilt(*flags, widest, allowed, len(moments.bend), rule, *arrays)
    moments.bend[:] += np.tril(moments.bend, -1).T
    return pending
