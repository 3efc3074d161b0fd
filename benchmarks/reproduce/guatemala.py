"""The two surveys from Guatemala, by every method that the papers print."""

from collections.abc import Sequence

import pandas as pd

import mlh_spark as mlh
from benchmarks.reproduce.shared import DATA, beside, parameters, printed
from mlh_spark.errors import InputError

IMMUNIZATION = (
    "immun ~ kid2p + mom25p + C(ord) + ethn + momEd + husEd + momWork + rural + pcInd81"
    " + (1 | comm/mom)"
)
PRENATAL = (
    "prenat ~ childAge + motherAge + C(birthOrd) + indig + momEd + husEd"
    ' + C(husEmpl, ref="Unskilled") + toilet + TV + pcInd81 + ssDist + (1 | cluster/mom)'
)
DRAWS = 10_000
COMPARED = ["mql1", "mql2", "pql1", "pql2", "kf-b", "ml", "gibbs", "ep"]


def immunization() -> str:
    ours, notes = _fit_all([*COMPARED, "kf-c"], "guImmun.csv", IMMUNIZATION)
    ours["kf"] = ours["pql1"]
    return f"""## Immunization in Guatemala

2,159 children of 1,595 mothers in 161 communities. Zhang and Agarwal's Table 2:

{beside(ours[["kf", "kf-b", "kf-c", "gibbs"]], printed("za2"))}

`kf-c` depends on which 216 or so rows are held out, so two runs of it agree only loosely.

Rodríguez and Goldman's Table 2, without its ordinary logit. `kf-b` stands beside their PQL-B.

{beside(ours[COMPARED], printed("rg2"))}

The printed PQL-2 column is not reproduced: see [the reason](checking.md#the-printed-pql-2).

{notes}
"""


def prenatal() -> str:
    ours, notes = _fit_all(COMPARED, "guPrenat.csv", PRENATAL, positive="Modern")
    return f"""## Prenatal care in Guatemala

2,449 births to 1,558 mothers in 161 communities. Rodríguez and Goldman's Table 3:

{beside(ours, printed("rg3"))}

The paper says that its MQL-2, PQL-2 and PQL-B did not converge on these data, and its maximum
likelihood has 20 quadrature points a level, which is few at an sd of 7. The data set's label
`toilet[None]` stands beside the paper's "modern toilet", whose estimates it matches. In the paper's
MQL and PQL columns the four rows of `husEmpl` appear to be rotated by one place.

{notes}
"""


def _fit_all(
    methods: Sequence[str], file: str, formula: str, positive: str | None = None
) -> tuple[pd.DataFrame, str]:
    """A column for each method, and a list of all the fits' warnings and refusals."""
    columns, notes = {}, []
    for method in methods:
        try:
            draws = DRAWS if method == "gibbs" else None
            model = mlh.fit(DATA / file, formula, method=method, positive=positive, draws=draws)
            columns[method], said = parameters(model), model.summary()["warnings"]
        except InputError as error:
            columns[method], said = pd.Series(dtype=float), [str(error)]
        notes += [f"- `{method}` says: {note}." for note in said]
    return pd.DataFrame(columns), "\n".join(notes)
