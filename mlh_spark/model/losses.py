"""How well a model forecast each observation."""

from typing import NamedTuple

import numpy as np

from mlh_spark.core.families import Family
from mlh_spark.encoding.observations import Observations
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import Find, Forecast

_TINY, _ALMOST_ONE = np.finfo(float).tiny, 1 - np.finfo(float).epsneg


class Forecasts(NamedTuple):
    prediction: np.ndarray  # (n,) as `predict` gives it
    variance: np.ndarray  # (n,) of a new Gaussian response about it; unused in the other families


def forecasts(fitted: Fitted, observations: Observations, find: Find) -> Forecasts:
    forecast = Forecast.of(fitted, observations.design, find(observations.design))
    return Forecasts(forecast.prediction(), forecast.variance + (fitted.residual_variance or 0.0))


def log_loss(
    family: Family,
    response: np.ndarray,
    trials: np.ndarray | float,
    prediction: np.ndarray | float,
    variance: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Minus the log probability of the responses; for the Gaussian, of their density.

    Binomial trials count one by one, so that adding rows up into counts changes nothing.
    """
    if family.name == "gaussian":
        return (np.log(2 * np.pi * variance) + (response - prediction) ** 2 / variance) / 2
    if family.name == "poisson":
        constant = family.log_constant(response, np.ones(len(response)))
        return prediction - response * np.log(np.maximum(prediction, _TINY)) - constant
    rate = np.clip(prediction, _TINY, _ALMOST_ONE)
    return -response * np.log(rate) - (trials - response) * np.log1p(-rate)
