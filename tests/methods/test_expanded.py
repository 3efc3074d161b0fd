"""The quasi-likelihoods, and the reference cases of `ml` and `gibbs`."""

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.errors import InputError
from tests.cli.test_fit import CASES, check
from tests.support import estimates, formula, ragged

QUICK = ("immunization-mql1", "immunization-mql2", "cbpp-ml", "grouseticks-ml", "open-bandit-ml")
SLOW = ("immunization-ml", "prenatal-ml", "immunization-gibbs")


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_reference_case(name, data, capsys):
    check(next(case for case in CASES if case["name"] == name), data, capsys)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("method", ["mql1", "mql2", "pql2"])
def test_rows_and_counts_give_one_fit(method, family):
    counts = ragged(4, family, sd=(0.4, 0.3), top=20, slope=0.2, coarse=0.1)
    rows = counts.loc[counts.index.repeat(counts.n)]
    rank = rows.groupby(level=0).cumcount()
    rows = rows.assign(y=(rows.y + rank) // rows.n, n=1)  # spread each total over its trials
    text = formula(family, "(x | a) + (1 | a:b)")
    one, other = (mlh.fit(table, text, family, method=method) for table in (counts, rows))
    assert one.summary()["converged"]
    assert estimates(one) == pytest.approx(estimates(other), abs=1e-4)


def test_pql2_on_the_simulated_data_of_table_1(data):
    """Goldstein and Rasbash's means over the first 25 sets, as Rodríguez and Goldman print them."""
    rows, responses = pd.read_csv(data / "s3bbx.csv"), pd.read_csv(data / "s3bby.csv")
    text = "y ~ chldcov + famcov + commcov + (1 | community/family)"
    fits = [mlh.fit(rows.assign(y=responses[f"V{k + 1}"]), text, method="pql2") for k in range(25)]
    means = np.mean([estimates(fit) for fit in fits], axis=0)[[1, 2, 3, 8, 9]]
    assert means == pytest.approx([0.96, 0.96, 0.96, 0.93, 0.73], abs=0.04)


def test_an_expansion_without_a_solution_is_refused(data):
    text = "TICKS ~ C(YEAR) + cHEIGHT + (1 | LOCATION/BROOD/INDEX)"
    with pytest.raises(InputError, match="no solution"):
        mlh.fit(data / "grouseticks.csv", text, "poisson", method="mql2")


def test_a_search_that_runs_to_where_all_weights_vanish_has_not_converged(data):
    """Rodríguez and Goldman's MQL-2 failed on these data too."""
    _, name, _, text, *_ = next(case for case in CASES if case["name"] == "prenatal-ml")["command"]
    with pytest.raises(InputError, match="no solution"):
        mlh.fit(data / name, text, method="mql2", positive="Modern")
