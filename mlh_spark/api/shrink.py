"""`mlh.shrink`: shrunken means and rates from a table with one row for each group."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mlh_spark.conjugate.analysis import shrink_rows
from mlh_spark.conjugate.reading import read_groups
from mlh_spark.conjugate.request import ShrinkRequest, find_family, own_option
from mlh_spark.conjugate.result import Shrunken
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.in_memory import name_list
from mlh_spark.engines import sources
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.errors import InputError
from mlh_spark.io.options import ReadOptions
from mlh_spark.io.output import replacing
from mlh_spark.messages import warn, worded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_KINDS = ("png", "svg", "pdf", "jpg", "jpeg")


@dataclass(frozen=True, repr=False, eq=False)
class ShrinkResult(Shrunken):
    """What `shrink` returns. It prints as a report.

    Attributes
    ----------
    alpha, alpha_sd : float
        The estimate of log A, or of −log r, and its posterior sd.
    fixed : list of dict
        The regression of the prior mean: `term`, `estimate`, `std_error`, `z` and `p_value`.
    coverage : dict or None
        The results of the simulation, if one was asked for.
    table : pyarrow.Table
        The rows of `groups`.
    warnings : list of str
        What was left out or assumed.
    """

    _source: Frame
    _like: Any

    @cached_property
    def groups(self) -> Any:
        """A row for each group, in input order, as the kind of frame that came in."""
        return sources.same_kind(self._frame(), self._like)

    def figure(self) -> "Figure":
        """Draw the shrinkage, the intervals and any coverage.

        Returns
        -------
        matplotlib.figure.Figure
            The picture that `plot` writes.
        """
        from mlh_spark.report.shrink_plots import shrink_figure

        return shrink_figure(self)

    def _frame(self) -> Frame:
        spark = sources.session_of(self._source)
        if spark is None:
            return LocalFrame.of(self.table)

        from mlh_spark.engines.spark.frame import SparkFrame

        return SparkFrame.of(spark, self.table)


def shrink(
    data: Any,
    family: str = "binomial",
    *,
    response: str,
    se: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    covariates: str | Sequence[str] | None = None,
    prior_mean: float | None = None,
    id: str | None = None,
    level: float = 0.95,
    coverage: int | None = None,
    true_a: float | None = None,
    true_r: float | None = None,
    true_beta: Sequence[float] | None = None,
    seed: int = 0,
    bad_rows: str = "fail",
    plot: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    engine: str = "auto",
    master: str | None = None,
    options: ReadOptions = ReadOptions(),
) -> ShrinkResult:
    """Shrink one rate or mean for each group toward the others, with intervals.

    It fits a two-level conjugate model by adjustment for density maximization.

    Parameters
    ----------
    data : path, or a pandas, polars, Arrow or Spark frame
        One row for each group.
    family : {"binomial", "gaussian", "poisson"}
        The response's distribution.
    response : str
        The column of successes, estimates or counts.
    se : str, optional
        For the Gaussian: the column of standard errors.
    exposure : str, optional
        For the Poisson: the column of exposures.
    trials : str, optional
        For the binomial: the column of trials.
    covariates : str or sequence of str, optional
        Columns on which the prior mean is regressed, besides an intercept.
    prior_mean : float, optional
        The prior mean, if it is known. The Poisson needs it.
    id : str, optional
        The column that names the groups. By default they are numbered from 1.
    level : float
        The intervals' probability.
    coverage : int, optional
        Check the intervals on this many simulated data sets.
    true_a, true_r : float, optional
        The spread to simulate from, in place of the fitted one: the Gaussian's variance A between
        groups, or the prior's worth r in trials or exposure.
    true_beta : sequence of float, optional
        The coefficients to simulate from, the intercept first.
    seed : int
        The seed of the simulation.
    bad_rows : {"fail", "drop"}
        An impossible value raises an error, or its row is left out.
    plot : path, optional
        Write the plots to this PNG, SVG, PDF or JPEG file.
    out : path, optional
        Write the groups to this CSV or Parquet file.
    overwrite : bool
        Replace earlier files at `plot` and `out`.
    engine : {"auto", "local", "spark"}
        Where to read and simulate, as in `fit`.
    master : str, optional
        The Spark master's URL.
    options : ReadOptions
        How to read text files.

    Returns
    -------
    ShrinkResult
        The hyper-parameters, and each group's posterior in `groups`.

    Raises
    ------
    InputError
        If an argument or the data is at fault, or the posterior would be improper.

    Examples
    --------
    >>> import mlh_spark as mlh
    >>> result = mlh.shrink("tests/data/schools.csv", "gaussian", response="effect", se="se")
    >>> round(result.alpha, 2), len(result.groups)
    (4.77, 8)
    """
    model = find_family(family)
    size = own_option(model, model.size_name, {"se": se, "exposure": exposure, "trials": trials})
    if size is None:
        raise InputError(f"the {family} family needs --{model.size_name}, a column's name")
    spreads = {"true-a": true_a, "true-r": true_r}
    request = ShrinkRequest(
        family=model,
        response=response,
        size=size,
        covariates=name_list(covariates),
        prior_mean=prior_mean,
        id=id,
        level=level,
        coverage=coverage or 0,
        true_spread=own_option(model, f"true-{model.spread_name.lower()}", spreads),
        true_beta=true_beta,
        seed=seed,
    )
    frame = sources.open_frame(data, engine=engine, master=master, options=options)
    out, plot = (None if path is None else os.fspath(path) for path in (out, plot))
    _check_targets(frame, out, plot, overwrite)

    rows = read_groups(frame, request, bad_rows)
    fit = shrink_rows(rows, request, sources.tasks_for(frame), sources.engine_name(frame))
    fit = replace(fit, warnings=[worded(warning) for warning in fit.warnings])
    warn(fit.warnings)
    result = ShrinkResult(**vars(fit), _source=frame, _like=data)
    if out is not None:
        result._frame().write(out, overwrite=overwrite)
    if plot is not None:
        _write_plot(result, frame, plot, overwrite)
    return result


def _check_targets(frame: Frame, out: str | None, plot: str | None, overwrite: bool) -> None:
    if plot is not None and _kind(plot) not in PICTURE_KINDS:
        endings = ", ".join(f".{kind}" for kind in PICTURE_KINDS)
        raise InputError(f"--plot must end in one of {endings}, and is {plot!r}")
    if plot is not None and plot == out:
        raise InputError(f"--plot and --out are both {plot!r}; give each a path of its own")
    for path in (out, plot):
        if path is not None:
            sources.check_target(path, overwrite=overwrite, frame=frame)


def _write_plot(result: ShrinkResult, frame: Frame, path: str, overwrite: bool) -> None:
    from mlh_spark.report.shrink_plots import render

    picture = render(result.figure(), _kind(path))
    store = sources.store_for(path, sources.session_of(frame))
    with replacing(store, path, overwrite, ()) as draft:
        store.write_bytes(draft, picture)


def _kind(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()
