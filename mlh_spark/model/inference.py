"""What follows from a fit without its rows: AIC, BIC, p-values and parameters' names."""

import math
from itertools import combinations

import numpy as np

from mlh_spark.errors import InputError
from mlh_spark.methods.parameter_keys import ParameterKey
from mlh_spark.model.fitted import Fitted


def check_maximum_likelihood(fitted: Fitted, name: str) -> None:
    """Refuse a model whose estimates do not maximise a likelihood."""
    gaussian = fitted.residual_variance is not None
    if fitted.method not in (("reml", "ml", "kf") if gaussian else ("ep", "ml")):
        raise InputError(
            f"{name} was fitted by method {fitted.method}, which does not maximise a likelihood; "
            f"fit it with --method {'ml' if gaussian else 'ep'}"
        )
    if not fitted.converged or fitted.log_likelihood is None:
        raise InputError(f"{name} did not converge, so its likelihood is not a maximum")


def likelihood_error(fitted: Fitted) -> float:
    """The likely size of the numerical error in the log-likelihood."""
    integration = fitted.diagnostics.get("details", {}).get("integration_error")
    return float(fitted.diagnostics.get("log_likelihood_error") or integration or 0.0)


def response_difference(one: Fitted, other: Fitted) -> str | None:
    """How the rows or responses of two fits differ, as far as their totals show."""
    if one.rows != other.rows:
        return (
            f"they were fitted to different rows ({one.rows:,} and {other.rows:,}); a row with a "
            "missing value is left out only by a model that reads it, so remove such rows first"
        )
    sizes = sample_size(one), sample_size(other)
    if sizes[0] and sizes[1] and not math.isclose(sizes[0], sizes[1], rel_tol=1e-9):
        return "their rows have different weights"
    if one.encoding.spec.precision != other.encoding.spec.precision:  # their totals are unlike
        names = [each.encoding.spec.parsed.response[0].name for each in (one, other)]
        return None if names[0] == names[1] else "they were fitted to different responses"
    spreads = [each.diagnostics.get("response_sd") for each in (one, other)]
    scale = max(math.sqrt(each.residual_variance or 0) for each in (one, other))
    if not math.isclose(one.mean_response, other.mean_response, rel_tol=1e-9, abs_tol=1e-9 * scale):
        means = f"{one.mean_response:.6g} and {other.mean_response:.6g}"
        return f"they were fitted to different responses or rows (the means are {means})"
    if spreads[0] and spreads[1] and not math.isclose(spreads[0], spreads[1], rel_tol=1e-6):
        return "they were fitted to different responses or rows (the spreads differ)"
    return None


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
    """The chance that Student's t, or a normal, is further from 0 than `ratio`.

    In polar coordinates t's is 2/π ∫ (1 + ratio² / (df sin² θ))^(−df/2) dθ, from 0 to π/2. The
    trapezoid rule in log tan θ gives that to rounding, and saves the 0.2 s of importing SciPy.
    """
    if math.isinf(df):
        return math.erfc(abs(ratio) / math.sqrt(2))
    grid = np.linspace(-40, 40, 801)
    tails = np.exp(-df / 2 * np.log1p(ratio**2 / df * (1 + np.exp(-2 * grid))))
    return float(np.average(tails, weights=1 / np.cosh(grid)))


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
