"""The two simulation studies on the hierarchy of the prenatal survey."""

import io
import shutil
import subprocess
from functools import partial

import numpy as np
import pandas as pd

import mlh_spark as mlh
from benchmarks.markdown import markdown
from benchmarks.reproduce.shared import DATA, beside, parameters, printed
from mlh_spark.engines.local.tasks import LocalTasks

SETS, PQL2_SETS = 100, 25
COVARIATES = ["chldcov", "famcov", "commcov"]
FORMULA = "y ~ chldcov + famcov + commcov + (1 | community/family)"
TRUTH = dict.fromkeys(COVARIATES, 1.0) | {"sd community": 2, "sd family": 1, "sd residual": 10**0.5}
LME4 = f"""
rows <- read.csv(file("stdin"))
for (name in grep("^V", names(rows), value = TRUE)) {{
  rows$y <- rows[[name]]
  fit <- lme4::lmer({FORMULA}, rows, REML = FALSE)
  cat(lme4::fixef(fit)[-1], as.data.frame(lme4::VarCorr(fit))$sdcor[c(2, 1, 3)], "\\n")
}}
"""


def binary() -> str:
    rows, responses = pd.read_csv(DATA / "s3bbx.csv"), pd.read_csv(DATA / "s3bby.csv")
    sets = {"mql1": SETS, "mql2": SETS, "pql1": SETS, "pql2": PQL2_SETS, "ep": SETS}
    fits = {
        method: _fit_each(rows, responses.iloc[:, :count], "binomial", method)
        for method, count in sets.items()
    }
    means = pd.DataFrame({method: fit.mean() for method, fit in fits.items()})
    unsettled = sum((fit["converged"] == 0).sum() for fit in fits.values())
    return f"""## Simulated binary responses

Rodríguez and Goldman's Table 1: the mean estimates over their {SETS} synthetic data sets, in which
every true value is 1. `pql2` is over the first {PQL2_SETS} sets, as the printed column is.
Of the {sum(sets.values())} fits, {unsettled} did not converge.

{beside(means, printed("rg1"))}
"""


def gaussian() -> str:
    rows, rng = pd.read_csv(DATA / "s3bbx.csv"), np.random.default_rng(0)
    values = rows[COVARIATES].sum(axis=1).to_numpy()[:, None]
    values = values + rng.normal(0, TRUTH["sd residual"], (len(rows), SETS))
    for level in ("community", "family"):
        node, labels = pd.factorize(rows[level])
        values += rng.normal(0, TRUTH[f"sd {level}"], (len(labels), SETS))[node]
    responses = pd.DataFrame(values).add_prefix("V")
    ours = _fit_each(rows, responses, "gaussian", "kf")[list(TRUTH)]

    columns = {"true": pd.Series(TRUTH), "mean, `kf`": ours.mean(), "sd, `kf`": ours.std()}
    if (theirs := _lme4(rows.join(responses))) is None:
        comparison = "R with lme4 was not installed here, so that comparison was not run."
    else:
        columns["mean, lme4"] = theirs.mean()
        gap = (ours - theirs).abs().max(axis=None)
        comparison = f"Here the largest difference from `lmer` in any estimate is {gap:.1g}."
    table = ([f"`{t}`", *(f"{column[t]:.3f}" for column in columns.values())] for t in TRUTH)
    return f"""## Simulated Gaussian responses

Zhang and Agarwal's section 2.2: {SETS} synthetic data sets on the same hierarchy, with variances of
4, 1 and 10. The paper prints no figures, and reports near-exact agreement with lme4.
{comparison}

{markdown(["", *columns], table)}
"""


def _fit_each(
    rows: pd.DataFrame, responses: pd.DataFrame, family: str, method: str
) -> pd.DataFrame:
    columns = list(responses.to_numpy().T)
    return pd.DataFrame(LocalTasks().map(partial(_fit, rows, family, method), columns))


def _fit(rows: pd.DataFrame, family: str, method: str, response: np.ndarray) -> dict[str, float]:
    model = mlh.fit(rows.assign(y=response), FORMULA, family, method=method)
    return {**parameters(model), "converged": float(model.summary()["converged"])}


def _lme4(rows: pd.DataFrame) -> pd.DataFrame | None:
    probe = ["Rscript", "-e", "library(lme4)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    text = rows.to_csv(index=False)
    done = subprocess.run(
        ["Rscript", "-e", LME4], input=text, capture_output=True, text=True, check=True
    )
    return pd.DataFrame(np.loadtxt(io.StringIO(done.stdout)), columns=list(TRUTH))
