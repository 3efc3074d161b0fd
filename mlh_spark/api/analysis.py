"""The methods of `Model` for inference and for checking a fit."""

from typing import TYPE_CHECKING, Any

from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.engines.sources import ReadOptions, open_frame
from mlh_spark.errors import InputError
from mlh_spark.messages import warn
from mlh_spark.model import inference
from mlh_spark.model.predictions import ScoringOptions
from mlh_spark.model.summary import Summary

if TYPE_CHECKING:
    import pandas as pd


class ModelAnalysis:
    """What an analyst asks of a fitted model. `Model` inherits it."""

    nodes: NodeStore

    def _repr_html_(self) -> str:
        return Summary(self.nodes.fitted)._repr_html_()

    @property
    def coef(self) -> "pd.Series":
        """The fixed effects by term, in the units of the data: lme4's `fixef`."""
        import pandas as pd

        fitted = self.nodes.fitted
        return pd.Series(fitted.coefficients, fitted.encoding.fixed_names, name="estimate")

    @property
    def vcov(self) -> "pd.DataFrame":
        """The covariance of `coef`, with a row and a column for each term."""
        import pandas as pd

        fitted = self.nodes.fitted
        covariance = fitted.fixed_basis @ fitted.beta_covariance @ fitted.fixed_basis.T
        names = fitted.encoding.fixed_names
        return pd.DataFrame((covariance + covariance.T) / 2, names, names)

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion; None if the method has no likelihood."""
        return inference.aic(self.nodes.fitted)

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion; None if the method has no likelihood."""
        return inference.bic(self.nodes.fitted)

    def confint(
        self, data: Any = None, level: float = 0.95, *, options: ReadOptions = ReadOptions()
    ) -> "pd.DataFrame":
        """Confidence intervals of the parameters.

        Parameters
        ----------
        data : path, or a pandas, polars, Arrow or Spark frame, optional
            The training rows. With them the intervals are by the profile likelihood, which for a
            REML fit is the unrestricted one, as in lme4. Each end costs a few warm fits. Without
            them the intervals are Wald's, which only the coefficients have.
        level : float
            Each interval's probability.
        options : ReadOptions
            How to read text files.

        Returns
        -------
        pandas.DataFrame
            `lower` and `upper` for each term, then rows such as `sd(school: Intercept)`,
            `cor(school: Intercept, x)`, `sd(Residual)` and `shape`. They are NaN where there is
            no interval.

        Raises
        ------
        InputError
            If the rows are not the training rows, or the fit has no exact maximum to profile.

        Examples
        --------
        >>> import mlh_spark as mlh
        >>> path = "tests/data/sleepstudy.csv"
        >>> mlh.fit(path, "Reaction ~ Days + (Days | Subject)", "gaussian").confint(path).round(1)
                                       lower  upper
        Intercept                      237.7  265.1
        Days                             7.4   13.6
        sd(Subject: Intercept)          14.4   37.7
        sd(Subject: Days)                3.8    8.8
        cor(Subject: Intercept, Days)   -0.5    0.7
        sd(Residual)                    22.9   28.9
        """
        import pandas as pd

        from mlh_spark.api.confint import profiled_intervals, wald_intervals

        fitted, deviate = self.nodes.fitted, ScoringOptions(level=level).deviate
        if data is None:
            found = wald_intervals(fitted, deviate)
        else:
            frame = _open(data, options)
            found, warnings = profiled_intervals(fitted, frame, deviate)
            warn([*frame.notes, *warnings])
        names = inference.parameter_names(fitted)
        ends = [found.get(key, (None, None)) for key in names]
        return pd.DataFrame(ends, list(names.values()), ["lower", "upper"], float)

    def residuals(
        self,
        data: Any,
        kind: str = "deviance",
        *,
        bad_rows: str = "fail",
        options: ReadOptions = ReadOptions(),
    ) -> Any:
        """Each row's residual about `predict`'s prediction.

        Parameters
        ----------
        data : path, or a pandas, polars, Arrow or Spark frame
            Rows with the response.
        kind : {"deviance", "pearson", "response"}
            As in R. A binomial response is a proportion. The first two include the root of the
            row's weight and trials, and leave out a Gaussian's residual sd and a gamma's shape.
        bad_rows : {"fail", "drop"}
            An impossible value raises an error, or its row gets a null.
        options : ReadOptions
            How to read text files.

        Returns
        -------
        column, or Spark frame
            A value for each row, in order, and null for a row with a missing value. It is a
            pandas Series for a pandas frame or a path, and an Arrow array for an Arrow table. Rows
            on Spark come back as a frame with the added column `residual`.

        Raises
        ------
        InputError
            If a column is absent or a value is impossible.

        Examples
        --------
        >>> import mlh_spark as mlh
        >>> path = "tests/data/sleepstudy.csv"
        >>> model = mlh.fit(path, "Reaction ~ Days + (Days | Subject)", "gaussian")
        >>> model.residuals(path).round(1).tolist()[:3]
        [-4.1, -14.6, -42.2]
        """
        from mlh_spark.api.diagnostics import as_column, residuals_frame

        return as_column(residuals_frame(self.nodes, _open(data, options), kind, bad_rows), data)

    def simulate(
        self,
        data: Any,
        seed: int = 0,
        *,
        effects: str = "new",
        bad_rows: str = "fail",
        options: ReadOptions = ReadOptions(),
    ) -> Any:
        """Draw a new response for each row from the fitted model.

        Parameters
        ----------
        data : path, or a pandas, polars, Arrow or Spark frame
            Rows with the model's covariates and keys, and any trials.
        seed : int
            One seed gives the same draws on any engine. Rows that the model cannot tell apart
            share theirs out in the order in which they come.
        effects : {"new", "fitted"}
            Draw a new effect for every node, as lme4 does, or draw about `predict`'s prediction.
        bad_rows : {"fail", "drop"}
            An impossible value raises an error, or its row gets a null.
        options : ReadOptions
            How to read text files.

        Returns
        -------
        column, or Spark frame
            As from `residuals`, under the name `simulated`. The values are those of the formula's
            left side. A binomial draw counts successes; for a binary response with weights it is
            their proportion.

        Raises
        ------
        InputError
            If a column is absent or a value is impossible.

        Examples
        --------
        >>> import mlh_spark as mlh, pandas as pd
        >>> rows = pd.read_csv("tests/data/cbpp.csv")
        >>> model = mlh.fit(rows, "incidence ~ C(period) + (1 | herd)", trials="size")
        >>> bool(model.simulate(rows, seed=1).between(0, rows["size"]).all())
        True
        """
        from mlh_spark.api.diagnostics import as_column, simulated_frame

        frame = _open(data, options)
        return as_column(simulated_frame(self.nodes, frame, seed, effects, bad_rows), data)

    def dispersion(
        self, data: Any, *, options: ReadOptions = ReadOptions()
    ) -> dict[str, float | None]:
        """Test whether counts vary more than their family allows, and log a warning if they do.

        A Poisson fit does this by itself, and keeps the result in its summary's `dispersion`.

        Parameters
        ----------
        data : path, or a pandas, polars, Arrow or Spark frame
            The training rows.
        options : ReadOptions
            How to read text files.

        Returns
        -------
        dict
            `ratio` is the counts' variance over the family's, on `df` effective degrees of
            freedom. `p_value` tests for a ratio over 1; it is None for a negative binomial.

        Raises
        ------
        InputError
            If the response is not a count, or the rows are not the training rows.

        Examples
        --------
        >>> import mlh_spark as mlh
        >>> path = "tests/data/cbpp.csv"
        >>> model = mlh.fit(path, "incidence ~ C(period) + (1 | herd)", trials="size")
        >>> model.dispersion(path)["p_value"] > 0.001
        True
        """
        from mlh_spark.api.diagnostics import checked_dispersion

        return checked_dispersion(self.nodes, _open(data, options))


def _open(data: Any, options: ReadOptions) -> Frame:
    if getattr(data, "isStreaming", False):
        raise InputError("a streaming frame cannot be analysed; take each batch in foreachBatch")
    return open_frame(data, options=options)
