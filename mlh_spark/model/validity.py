"""Whether a fit is whole: a model that is not is never returned or saved."""

import numpy as np

from mlh_spark.errors import InputError
from mlh_spark.model.fitted import Fitted


def require_whole(fitted: Fitted) -> None:
    """Refuse a fit that broke down. Its warnings are the best guide to the cause."""
    if cause := defect(fitted):
        raise InputError("; ".join([f"the fit broke down: {cause}", *fitted.warnings]))


def defect(fitted: Fitted) -> str | None:
    """What keeps a model from being summarised or from scoring; None if nothing does."""
    variance = fitted.residual_variance
    if variance is not None and not 0 < variance < np.inf:
        return "the residual variance is not a positive number"
    if not np.isfinite(fitted.beta).all():
        return "a coefficient is not a finite number"
    if not (np.isfinite(fitted.gammas).all() and np.isfinite(fitted.level_covariances).all()):
        return "a level's variance is not a finite number"
    with np.errstate(invalid="ignore"):
        errors = fitted.std_errors
    if not ((errors > 0) & np.isfinite(errors)).all():
        return "a standard error is not a positive number"
    return None
