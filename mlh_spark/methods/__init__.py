"""The estimators. None of them knows an engine."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from mlh_spark.core.family_names import FAMILY_NAMES
from mlh_spark.errors import InputError

if TYPE_CHECKING:
    from mlh_spark.methods.problem import Estimate, Problem

SOLVERS = ("auto", "exact", "iterative")
PLANS = ("driver", "subtrees", "levels")
GAUSSIAN, COUNTS = ("gaussian",), ("binomial", "poisson")
NOT_GAUSSIAN = tuple(name for name in FAMILY_NAMES if name not in GAUSSIAN)


class Method(NamedTuple):
    name: str
    families: tuple[str, ...]
    title: str
    entry_point: str  # module.function in this package, imported on use
    vectors: bool = False  # takes vector effects
    plans: tuple[str, ...] = PLANS  # the local engine counts as `driver`
    crossed: bool = False  # takes several trees

    def load(self) -> "Callable[[Problem], Estimate]":
        module, function = self.entry_point.split(".")
        return getattr(import_module(f"{__name__}.{module}"), function)


# A family's default comes first.
METHODS = (
    Method("ep", NOT_GAUSSIAN, "expectation propagation", "ep.fit", True, crossed=True),
    Method(
        "reml", GAUSSIAN, "restricted maximum likelihood", "gaussian.fit_reml", True, crossed=True
    ),
    Method("ml", GAUSSIAN, "maximum likelihood", "gaussian.fit_ml", True, crossed=True),
    Method("ml", COUNTS, "maximum likelihood", "ml.fit", plans=("driver", "subtrees")),
    Method("kf", GAUSSIAN, "EM on the Kalman filter", "kf.fit_gaussian", vectors=True),
    Method("kf", COUNTS, "the Kalman filter on Taylor sites (PQL-1)", "kf.fit", vectors=True),
    Method("kf-b", COUNTS, "the Kalman filter, bootstrap-corrected", "kf_b.fit", vectors=True),
    Method("kf-c", COUNTS, "the Kalman filter, tuned on held-out rows", "kf_c.fit"),
    Method("map", GAUSSIAN, "the posterior mode", "posterior_mode.fit"),
    Method("mql1", COUNTS, "marginal quasi-likelihood (MQL-1)", "expanded.fit_mql1", vectors=True),
    Method("mql2", COUNTS, "marginal quasi-likelihood (MQL-2)", "expanded.fit_mql2", vectors=True),
    Method("pql2", COUNTS, "penalised quasi-likelihood (PQL-2)", "expanded.fit_pql2", vectors=True),
    Method("gibbs", COUNTS + GAUSSIAN, "posterior sampling", "gibbs.fit", plans=("driver",)),
)
ALIASES = {"pql1": "kf"}


def find_method(name: str | None, family: str) -> Method:
    """The method of this name for a family, or the family's default."""
    offered = [method for method in METHODS if family in method.families]
    if not offered:
        raise InputError(f"unknown family {family!r}; choose from {', '.join(FAMILY_NAMES)}")
    for method in offered:
        if name is None or method.name == ALIASES.get(name, name):
            return method
    names = ", ".join(method.name for method in offered)
    raise InputError(f"there is no method {name!r} for the {family} family; choose from {names}")


def check_solver(name: object) -> None:
    """Refuse what is no solver for several trees."""
    if name not in SOLVERS:
        raise InputError(f"--solver is one of {', '.join(SOLVERS)}, not {name!r}")


def method_names(family: str, wanted: Callable[[Method], bool]) -> str:
    """For a message: the family's methods that can do something."""
    return ", ".join(m.name for m in METHODS if family in m.families and wanted(m))
