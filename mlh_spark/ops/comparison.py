"""A candidate's loss against a rival's on the same held-out rows, with its sampling noise."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.api.model import Model
from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.core.families import Family
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.row_statistics import ResponseMoments
from mlh_spark.io.options import Conventions
from mlh_spark.model.fitted import Fitted

_OWN, _RIVAL = "__mlh_candidate_", "__mlh_rival_"
_EDGE = 1e-12  # keeps the link finite


class Comparison(NamedTuple):
    """Losses are means over trials: log losses, or a continuous response's deviances."""

    rows: int
    loss: float
    rival_loss: float
    std_error: float  # of their difference


class _Sums(NamedTuple):
    rows: int
    trials: float
    loss: float
    difference: ResponseMoments  # of one row's two losses
    chance: float  # the variance of the total difference that the family itself implies

    def merge(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.rows + other.rows,
            self.trials + other.trials,
            self.loss + other.loss,
            self.difference.merge(other.difference),
            self.chance + other.chance,
        )


def compare(holdout: Frame, candidate: Model, rival: Model | float) -> Comparison | None:
    """On the rows that both can score; None if there are none. A number is a constant model.

    With few events the rows understate the noise, and with overdispersion the family does, so the
    standard error is the larger of the two.
    """
    scored = candidate.score(holdout, "drop", _OWN)
    if isinstance(rival, Model):
        scored = rival.score(scored, "drop", _RIVAL)
    constant = None if isinstance(rival, Model) else rival
    sums = scored.fold(partial(_sums, candidate.fitted, holdout.conventions, constant), _Sums.merge)
    if sums is None or not sums.rows:
        return None
    excess = sums.difference.mean * sums.difference.weight
    error = math.sqrt(max(sums.difference.squares, sums.chance))
    totals = sums.loss, sums.loss - excess, error
    return Comparison(sums.rows, *(total / sums.trials for total in totals))


def _sums(
    fitted: Fitted, conventions: Conventions, constant: float | None, table: pa.Table
) -> _Sums:
    validator, _, patterns, responses = fitted.encoding.read(table, conventions)
    family, used = fitted.family, validator.usable
    if constant is None:
        used = used & to_numpy(table[_RIVAL + "prediction"].combine_chunks().is_valid())
    response, trials, weight = (values[used] for values in responses)
    own = _predictions(table, _OWN, used)
    if constant is None:
        rival = _predictions(table, _RIVAL, used)
    else:
        rival = _constant(family, constant, patterns.offset[patterns.index[used]])
    loss, rival_loss = (_loss(family, response, trials, each) for each in (own, rival))
    if validator.precision is not None:  # the losses become weighted means
        trials = validator.precision[used]
        loss, rival_loss = trials * loss, trials * rival_loss
    return _Sums(
        rows=int(validator.count[used].sum()),
        trials=float(weight @ trials),
        loss=float(weight @ loss),
        difference=ResponseMoments.of(loss - rival_loss, weight),
        chance=float((weight * trials) @ _chance(family, own, rival)),
    )


def _predictions(table: pa.Table, prefix: str, used: np.ndarray) -> np.ndarray:
    return to_numpy(table[prefix + "prediction"].combine_chunks().filter(to_arrow(used)))


def _constant(family: Family, mean: float, offset: np.ndarray) -> np.ndarray:
    if family.link_name == "log":
        return mean * family.mean(offset)
    return mean + offset if family.name == "gaussian" else np.full(len(offset), mean)


def _loss(
    family: Family, response: np.ndarray, trials: np.ndarray, prediction: np.ndarray
) -> np.ndarray:
    if family.continuous:  # a log density has no natural 0 for a tolerance to refer to
        return family.unit_deviance(response, prediction)
    return family.log_loss(response, trials, prediction)


def _chance(family: Family, own: np.ndarray, rival: np.ndarray) -> np.ndarray:
    """Of one trial: the difference is linear in the response, with the links' gap as its slope."""
    if family.continuous:
        return np.zeros(len(own))
    own, rival = np.clip([own, rival], _EDGE, 1 - _EDGE if family.name == "binomial" else None)
    if family.shape is not None:  # its link is not the canonical one
        return (own - rival) ** 2 / family.variance((own + rival) / 2)
    return family.variance((own + rival) / 2) * (family.link(own) - family.link(rival)) ** 2
