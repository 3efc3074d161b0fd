"""The simulation of Montero Díaz and Guerra Ones, sections 3 and 5, run as Spark tasks."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

import mlh_spark as mlh
from benchmarks.markdown import markdown
from benchmarks.reproduce.shared import IMAGES
from mlh_spark.engines.spark.session import get_session
from mlh_spark.engines.spark.tasks import SparkTasks
from mlh_spark.methods.tasks import Tasks

SETS = 500
SETS_PER_TASK = 125
TABLES = 50
TRUE_FIXED = (0.5, 1.0)
BOUND = 0.08

DESIGNS = {"B": 200, "S": 199, "M": 150, "L": 100}  # a row's size is uniform from this to 200
VARIANCES = (1.0, 0.5)
RULES = ("none", "1e-5", "lcurve", "auto")
PARAMETERS = ("γ₀₀", "γ₁₀", "σ²ᵤ")

# The paper's Tables 1 and 2: for each parameter, the mean estimate, its MSE and its mean s.e.
PRINTED = {
    (1.0, "S"): ((0.505, 0.001, 0.024), (1.031, 0.025, 0.150), (1.114, 0.073, 0.124)),
    (1.0, "M"): ((0.503, 0.000, 0.022), (1.026, 0.023, 0.148), (1.082, 0.065, 0.123)),
    (1.0, "L"): ((0.504, 0.000, 0.020), (1.014, 0.020, 0.148), (1.088, 0.065, 0.124)),
    (0.5, "S"): ((0.502, 0.001, 0.024), (1.022, 0.012, 0.109), (0.572, 0.023, 0.083)),
    (0.5, "M"): ((0.504, 0.000, 0.022), (1.023, 0.013, 0.108), (0.564, 0.019, 0.083)),
    (0.5, "L"): ((0.502, 0.000, 0.021), (1.010, 0.012, 0.106), (0.547, 0.018, 0.082)),
}

FIT = np.dtype(
    [
        ("estimate", float, 3),
        ("std_error", float, 3),
        ("admissible", bool),
        ("converged", bool),
        ("smallest", float),  # singular value
    ]
)

Study = dict[tuple[float, str], dict[str, np.ndarray]]
"""For each variance and design, and each truncation rule: a `FIT` for each data set."""


def section() -> str:
    with get_session() as spark:
        study = run(SparkTasks(spark), SETS)
    plot(study).savefig(IMAGES / "tables-truncation.png", dpi=110)
    gap = max(
        np.abs(study[key]["auto"]["estimate"].mean(0) - np.array(printed)[:, 0]).max()
        for key, printed in PRINTED.items()
    )
    return f"""## Contingency tables (Montero Díaz and Guerra Ones)

Each synthetic data set has {TABLES} tables of two rows, with logit π = 0.5 + (1 + u) x, where x is
0 or 1 and u has the variance σ²ᵤ. A row has 200 individuals in design B, 199 or 200 in S, 150 to
200 in M, and 100 to 200 in L. There are {SETS} data sets for each design and variance, each fitted
by `mlh tables` with `~ x + (0 + x | table)`.

The paper's Tables 1 and 2, beside `--truncate auto`. The largest difference between two mean
estimates is {gap:.3f}, which is {"within" if gap <= BOUND else "NOT within"} {BOUND}.

{_beside_the_paper(study)}

σ²ᵤ comes out high, here and in the paper: truncation gives it the sampling variance of the rows
with x = 1, and an observed logit is biased away from 0. The printed standard errors of σ²ᵤ are
below what the printed MSE implies; ours are from the paper's formula, 2 (Z*′ V*⁻¹ Z*)⁻¹. The
printed standard error of γ₀₀ falls from S to L although the rows get smaller, so the paper's rows S
and L may be exchanged.

![Estimates of the variance with and without truncation](images/tables-truncation.png)

The share of data sets whose fit converged and is admissible, under each rule:

{_by_rule(study)}

The paper cuts at 1e-5. Computed as it defines them, the smallest singular values of its unbalanced
designs are above that, so that tolerance does not give its tables. `auto` and the L-curve do.
"""


def run(tasks: Tasks, sets: int) -> Study:
    conditions = [(variance, design) for variance in VARIANCES for design in DESIGNS]
    pieces = [range(at, min(at + SETS_PER_TASK, sets)) for at in range(0, sets, SETS_PER_TASK)]
    items = [(v, DESIGNS[design], piece) for v, design in conditions for piece in pieces]
    fits = np.concatenate(tasks.map(_worker(), items)).reshape(len(conditions), sets, len(RULES))
    return {
        condition: dict(zip(RULES, found.T, strict=True))
        for condition, found in zip(conditions, fits, strict=True)
    }


def plot(study: Study) -> Figure:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    jitter = np.random.default_rng(0)
    for row, variance in zip(figure.subplots(2, 2), VARIANCES, strict=True):
        for axes, rule in zip(row, ("none", "auto"), strict=True):
            fits = np.stack([study[variance, design][rule] for design in DESIGNS])
            values = fits["estimate"][..., 2]
            places = np.arange(len(DESIGNS))[:, None] + jitter.uniform(-0.3, 0.3, values.shape)
            good = fits["admissible"]
            axes.plot(places[good], values[good], ".", ms=3, color="#0072B2", label="admissible")
            axes.plot(places[~good], values[~good], ".", ms=3, color="#D55E00", label="not")
            axes.axhline(variance, color="black", linewidth=1, label="truth")
            axes.set_xticks(range(len(DESIGNS)), list(DESIGNS))
            axes.set(xlabel="design", ylabel=r"estimate of $\sigma_u^2$")
            axes.set_title(rf"$\sigma_u^2$ = {variance:g}, truncate {rule}", loc="left")
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_yscale("symlog", linthresh=2)
        row[0].set_ylabel(r"estimate of $\sigma_u^2$ (logarithmic beyond ±2)")
        row[1].set_ylim(bottom=0)
    handles = figure.axes[0].get_legend_handles_labels()[0]
    labels = ["admissible", "a negative variance at either level", "truth"]
    figure.legend(
        handles, labels, loc="outside upper center", ncols=3, frameon=False, markerscale=3
    )
    return figure


def _worker() -> Callable[[tuple[float, int, range]], np.ndarray]:
    """Nested functions travel by value, so executors need not be able to import this file."""

    def simulate(variance: float, smallest: int, number: int) -> pa.Table:
        random = np.random.default_rng([round(100 * variance), smallest, number])
        table, x = np.repeat(np.arange(TABLES), 2), np.tile([0, 1], TABLES)
        slope = random.normal(TRUE_FIXED[1], np.sqrt(variance), TABLES)[table]
        size = random.integers(smallest, 200, len(x), endpoint=True)
        yes = random.binomial(size, 1 / (1 + np.exp(-TRUE_FIXED[0] - slope * x)))
        return pa.table({"table": table, "x": x, "yes": yes, "no": size - yes})

    def fit(data: pa.Table, rule: str) -> tuple:
        found = mlh.tables(data, ["yes", "no"], "~ x + (0 + x | table)", truncate=rule)
        rows = [*found.fixed, found.random[0]]
        estimates, errors = ([row[key] for row in rows] for key in ("estimate", "std_error"))
        return estimates, errors, found.admissible, found.converged, found.singular_values[-1]

    def work(item: tuple[float, int, range]) -> np.ndarray:
        variance, smallest, numbers = item
        samples = [simulate(variance, smallest, number) for number in numbers]
        return np.array([[fit(data, rule) for rule in RULES] for data in samples], FIT)

    return work


def _beside_the_paper(study: Study) -> str:
    header = ["design", "parameter", "true"]
    header += [f"{name}{who}" for name in ("mean", "MSE", "s.e.") for who in (", ours", ", paper")]
    rows = []
    for (variance, design), printed in PRINTED.items():
        fits, truth = study[variance, design]["auto"], (*TRUE_FIXED, variance)
        squares = (fits["estimate"] - truth) ** 2
        ours = np.stack([fits["estimate"], squares, fits["std_error"]], -1).mean(0)
        for place, name in enumerate(PARAMETERS):
            figures = np.column_stack([ours[place], printed[place]]).ravel()
            rows.append([design, name, f"{truth[place]:g}", *(f"{x:.3f}" for x in figures)])
    return markdown(header, rows)


def _by_rule(study: Study) -> str:
    rows = [
        [
            design,
            f"{variance:g}",
            *(f"{np.mean(fits[r]['admissible'] & fits[r]['converged']):.1%}" for r in RULES),
            f"{np.median(fits['auto']['smallest']):.1g}",
        ]
        for (variance, design), fits in study.items()
    ]
    header = ["design", "σ²ᵤ", *(f"`{rule}`" for rule in RULES), "median smallest singular value"]
    return markdown(header, rows)
