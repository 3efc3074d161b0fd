"""What a response family provides. Each family is one module of `core/families`.

The site rules integrate one form of likelihood only. In this *canonical form* a cell has the
log-likelihood `total · η − size · cumulant(η)` plus a constant. The binomial, Poisson and Gaussian
families are in that form as they stand. At a given shape, any other family restates its cells in
it, with another size, total and offset.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from mlh_spark.core.tree import Groups

MAX_EXPONENT = 300.0  # the product of two such powers of e is still finite
MAX_SHAPE = 1e8  # stands for an infinite shape
TINY = np.finfo(float).tiny


class CanonicalForm(Protocol):
    """A cumulant. Its derivative is called the mean, and the mean's derivative the variance."""

    kernel: ClassVar[str | None]
    """Its name in the compiled quadrature (`kernel.CUMULANTS`); None leaves it to NumPy."""

    def mean(self, predictor: np.ndarray) -> np.ndarray: ...

    def variance(self, mean: np.ndarray) -> np.ndarray: ...

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cumulant and the mean at (c, 1, n) predictors plus (k, n) steps, each (c, k, n)."""

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A cautious change of η that takes the expected total towards the observed one."""


class CellExpectations(NamedTuple):
    """Posterior means for each cell of the canonical form."""

    predictor: np.ndarray  # E η
    cumulant: np.ndarray  # size · E cumulant(η)
    total: np.ndarray  # size · E mean(η)


class ShapeTerms(NamedTuple):
    """A part of the log-likelihood that depends on the shape. The derivatives are in 1 / shape."""

    constant: float  # what the canonical form leaves out
    score: float = 0.0  # of the canonical form and the constant together
    information: float = 0.0  # a positive stand-in for minus the second derivative


class Family(ABC):
    """A distribution of the response, and the link from its mean to the linear predictor η."""

    name: ClassVar[str]
    link_name: ClassVar[Literal["logit", "log", "identity"]]
    support: ClassVar[Literal["proportion", "count", "real", "positive"]]  # decides the input rules
    mean_name: ClassVar[str] = "mean"  # on a plot's axis
    size_name: ClassVar[str] = "rows"  # likewise
    amount_names: ClassVar[tuple[str, str, str]] = ("rows", "weight", "sum")  # in `mlh effects`
    splits_cells: ClassVar[bool] = False  # rows with different counts may not share a cell

    shape: float | None = None  # None in a family that has none

    @property
    def continuous(self) -> bool:
        return self.support in ("real", "positive")

    @abstractmethod
    def link(self, mean: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def mean(self, predictor: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def average_mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """E mean(η) for η ~ N(centre, variance)."""

    @abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Of one trial; for the Gaussian in units of the residual variance."""

    @abstractmethod
    def link_variance(self, mean: float) -> float:
        """A row's own variance on the link's scale, in the units of `variance`, for the ICC."""

    @abstractmethod
    def unit_deviance(self, response: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """R's `dev.resids` for one trial, so a binomial response is a proportion.

        As in R, the Gaussian's residual variance and the gamma's shape are left out.
        """

    @abstractmethod
    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The part of one row's log-likelihood that no parameter changes."""

    @abstractmethod
    def log_loss(
        self,
        response: np.ndarray,
        trials: np.ndarray | float,
        prediction: np.ndarray | float,
        variance: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """Minus the log probability, or log density, of the responses.

        Binomial trials count one by one, so that adding rows up into counts changes nothing.
        `variance` is that of a Gaussian response about its prediction.
        """

    @abstractmethod
    def cdf(
        self, total: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        """The chance that `size` rows or trials add up to at most this total."""

    @abstractmethod
    def quantile(
        self, chance: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        """Of the total of `size` rows or trials. At uniform chances this draws new responses."""

    @property
    @abstractmethod
    def canonical(self) -> CanonicalForm: ...

    def canonical_groups(self, groups: Groups) -> Groups:
        """The same groups, with their cells restated for `canonical`."""
        return groups

    def clip(self, mean: np.ndarray) -> np.ndarray:
        """Means as they are reported: rounding must not turn a probability into a certainty."""
        return mean

    def at_limit(self, mean: np.ndarray) -> np.ndarray:
        """Which means are so extreme that `log_loss` clips them."""
        return np.zeros(len(mean), bool)

    def with_shape(self, shape: float | None) -> "Family":
        """The family at another shape. One that has no shape stays as it is."""
        return self

    def shape_terms(self, groups: Groups, expected: CellExpectations) -> ShapeTerms:
        """Summed over some groups. `expected` is for the cells of `canonical_groups(groups)`."""
        return ShapeTerms(0.0)

    def constant_terms(self, constant: float) -> ShapeTerms:
        """The rest of the log-likelihood, from the sum of `log_constant` over all rows."""
        return ShapeTerms(constant)

    def at_largest_shape(self) -> str | None:
        """A warning for a fit that ends at `MAX_SHAPE`; None if such a fit is to be refused."""
        return None


class LogLinkFamily(Family):
    """A family whose mean is exp(η)."""

    link_name = "log"

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return bounded_exp(predictor)

    def average_mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return bounded_exp(centre + variance / 2)

    def at_limit(self, mean: np.ndarray) -> np.ndarray:
        return mean <= TINY

    def link_variance(self, mean: float) -> float:
        """That of a log-normal response with the same mean and variance."""
        return float(np.log1p(self.variance(np.array(mean)) / mean**2))


def bounded_exp(values: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(values, MAX_EXPONENT))


def exp_of_sum(predictor: np.ndarray, step: np.ndarray) -> np.ndarray:
    """exp(predictor + step) on a grid."""
    if can_factor(predictor, step):
        return np.exp(predictor) * np.exp(step)
    return bounded_exp(predictor + step)


def can_factor(predictor: np.ndarray, step: np.ndarray) -> bool:
    """Whether exp(predictor) · exp(step) is safe. It needs far fewer exponentials."""
    return bool(max(predictor.max(), step.max()) < MAX_EXPONENT / 2)


def log_factorial(values: np.ndarray) -> np.ndarray:
    if ((values == 0) | (values == 1)).all():  # binary rows are spared the import
        return np.zeros(len(values))
    from scipy.special import gammaln

    return gammaln(values + 1)


def relative_entropy(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """observed · log(observed / expected), which is 0 where nothing is observed."""
    return observed * (np.log(np.maximum(observed, TINY)) - np.log(np.maximum(expected, TINY)))
