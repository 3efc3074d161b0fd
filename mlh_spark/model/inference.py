"""What follows from a fit without its rows: AIC, BIC, p-values and parameters' names."""

import math
from itertools import combinations

from mlh_spark.methods.parameter_keys import ParameterKey
from mlh_spark.model.fitted import Fitted


def parameter_count(fitted: Fitted) -> int | None:
    """How many parameters the fit estimated; None if an older model does not say."""
    if "parameters" in fitted.diagnostics:
        return int(fitted.diagnostics["parameters"])
    if any(warning.endswith("it is held at 0") for warning in fitted.warnings):
        return None
    return len(parameter_names(fitted))


def sample_size(fitted: Fitted) -> float | None:
    """The rows, each counted as often as its weight says; None if an older model does not say."""
    if fitted.encoding.spec.weights is None:
        return fitted.rows
    return fitted.diagnostics.get("sample_size")


def aic(fitted: Fitted) -> float | None:
    """Akaike's information criterion; None without a likelihood."""
    return _penalised(fitted, 2.0)


def bic(fitted: Fitted) -> float | None:
    """Schwarz's Bayesian information criterion; None without a likelihood."""
    size = sample_size(fitted)
    return None if size is None else _penalised(fitted, math.log(size))


def _penalised(fitted: Fitted, penalty: float) -> float | None:
    count = parameter_count(fitted)
    if fitted.log_likelihood is None or count is None:
        return None
    return penalty * count - 2 * fitted.log_likelihood


def two_sided_p_value(ratio: float, df: float = math.inf) -> float:
    """The chance that Student's t, or a normal, is further from 0 than `ratio`."""
    if math.isinf(df):
        return math.erfc(abs(ratio) / math.sqrt(2))
    from scipy.special import stdtr

    return float(2 * stdtr(df, -abs(ratio)))


def parameter_names(fitted: Fitted) -> dict[ParameterKey, str]:
    """Every parameter of the formula, with the name of its row in `confint`."""
    encoding, terms = fitted.encoding, fitted.encoding.random_names
    names: dict[ParameterKey, str] = {
        ("fixed", column): name for column, name in enumerate(encoding.fixed_names)
    }
    for place, level in enumerate(encoding.levels):
        for block in level.blocks:
            for term in block:
                names["sd", place, term] = f"sd({level.name}: {terms[term]})"
            for one, other in combinations(block, 2):
                names["cor", place, one, other] = f"cor({level.name}: {terms[one]}, {terms[other]})"
    if fitted.residual_variance is not None:
        names["residual",] = "sd(Residual)"
    if fitted.family.shape is not None:
        names["shape",] = "shape"
    return names
