"""The constant model that `evaluate` reports beside a fitted one."""

import math
from dataclasses import dataclass

import numpy as np

from mlh_spark.cells.cells import distinct_values
from mlh_spark.core.families import Family
from mlh_spark.core.family import MAX_SHAPE
from mlh_spark.model.fitted import Fitted

LOG_SHAPES = np.linspace(-7, np.log(MAX_SHAPE), 77)  # the loss is interpolated between these


@dataclass(frozen=True)
class Baseline:
    """It predicts the training data's mean, with the variance or shape that suits it best.

    One mean for every exposure would be too easy to beat. So with an offset and the log link it
    predicts a rate for each unit of exposure: that of the evaluated data. With the identity link
    it predicts the offset plus the training data's mean response less its offset.
    """

    family: Family
    mean: float

    @staticmethod
    def of(
        fitted: Fitted, events: float, exposure: float, weight: float, offset: float
    ) -> "Baseline":
        """From the evaluated rows' weighted sums of the response, exp(offset), 1 and the offset."""
        family = fitted.family
        if not fitted.encoding.spec.parsed.offsets or family.link_name == "logit":
            return Baseline(family, fitted.mean_response)
        if family.link_name == "log":
            return Baseline(family, events / exposure)
        if fitted.mean_offset is None:
            return Baseline(family, (events - offset) / weight)
        return Baseline(family, fitted.mean_response - fitted.mean_offset)

    def losses(self, response: np.ndarray, offset: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Weighted sums that add up: the squared error, the log loss, or that at each shape."""
        family = self.family
        if family.support == "real":
            return np.array([weight @ (response - offset - self.mean) ** 2])
        if family.shape is not None:
            first, kind = distinct_values(np.column_stack([response, offset]))
            response, offset, weight = response[first], offset[first], np.bincount(kind, weight)
        mean = self.mean * family.mean(offset) if family.link_name == "log" else self.mean
        shapes = [None] if family.shape is None else np.exp(LOG_SHAPES).tolist()
        return np.array(
            [weight @ family.with_shape(s).log_loss(response, 1.0, mean) for s in shapes]
        )

    def best_loss(self, losses: np.ndarray) -> float | None:
        """The mean log loss, from `losses` for each unit of weight."""
        if self.family.support == "real":
            return (math.log(2 * math.pi * losses[0]) + 1) / 2 if losses[0] else None
        start = int(np.clip(losses.argmin() - 3, 0, max(len(losses) - 7, 0)))
        near = losses[start : start + 7]
        curve = np.polynomial.Polynomial.fit(range(len(near)), near, len(near) - 1, (0, 6))
        return float(curve(np.linspace(0, len(near) - 1, 6001)).min())
