"""How well a model forecast each observation."""

from typing import NamedTuple

import numpy as np

from mlh_spark.encoding.observations import Observations
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import Find, Forecast


class Forecasts(NamedTuple):
    prediction: np.ndarray  # (n,) as `predict` gives it
    variance: np.ndarray  # (n,) of a new Gaussian response about it; unused in the other families


def forecasts(fitted: Fitted, observations: Observations, find: Find) -> Forecasts:
    forecast = Forecast.of(fitted, observations.design, find(observations.design))
    precision = 1.0 if observations.precision is None else observations.precision
    own = (fitted.residual_variance or 0.0) / precision
    return Forecasts(forecast.prediction(), forecast.variance + own)
