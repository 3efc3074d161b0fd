"""The estimator against the paper's dense formulas, a general optimiser and its simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import mlh_spark as mlh
from mlh_spark.contingency import igls
from mlh_spark.contingency.responses import response_functions
from mlh_spark.contingency.sample import stack_tables

PAPER = "~ x + (0 + x | table)"


def column(rows, key="estimate"):
    return np.array([row[key] for row in rows])


def dense_model(frame, counts, random_columns):
    """F, X and the derivative of V in each reported random parameter, for the whole sample."""
    m, n = len(counts) - 1, frame[counts].sum(axis=1).to_numpy()
    values = np.log(frame[counts[:-1]].to_numpy() / frame[counts[-1:]].to_numpy()).T.ravel()
    both = np.column_stack([np.ones(len(frame)), frame.x])
    same_table = np.kron(np.ones((m, m)), np.equal.outer(*[frame.table.to_numpy()] * 2))

    def pairs(size):
        for a, b in zip(*np.triu_indices(size), strict=True):
            unit = np.zeros((size, size))
            unit[a, b] = unit[b, a] = 1
            yield unit

    z = np.kron(np.eye(m), both[:, random_columns])
    parts = [z @ unit @ z.T * same_table for unit in pairs(z.shape[1])]
    for x in sorted(set(frame.x)):
        parts += [np.kron(unit, np.diag((frame.x == x) / n)) for unit in pairs(m)]
    return values, np.kron(np.eye(m), both), np.array(parts)


@pytest.mark.parametrize(
    ("term", "columns", "shape", "rule", "rank"),
    [
        ("0 + x", [1], {"tables": 12}, 0.05, 2),
        ("x", [0, 1], {"tables": 12, "rows": 4, "sd": (0.3, 0.4)}, "none", 7),
        ("1", [0], {"tables": 16, "categories": 3, "sd": (0.1, 0), "sizes": (30, 900)}, "auto", 9),
    ],
)
def test_the_fit_is_a_fixed_point_of_the_papers_kronecker_formulas(
    simulate, term, columns, shape, rule, rank
):
    frame = simulate(3, **shape).iloc[1:]  # the first table lacks a row
    counts = list(frame.columns[:-2])
    fit = mlh.tables(frame, counts, f"~ x + ({term} | table)", truncate=rule)
    assert fit.converged
    assert fit.rank == rank
    values, fixed, parts = dense_model(frame, counts, columns)
    whiten = np.linalg.inv(np.linalg.cholesky(np.tensordot(column(fit.random), parts, 1)))

    solver = np.linalg.pinv(whiten @ fixed)
    gamma = solver @ whiten @ values
    assert np.allclose(column(fit.fixed), gamma)
    assert np.allclose(column(fit.fixed, "std_error"), np.linalg.norm(solver, axis=1))

    kronecker, residuals = np.kron(whiten, whiten), values - fixed @ gamma
    u, s, v = linalg.svd(kronecker @ parts.reshape(len(parts), -1).T, full_matrices=False)
    solver = v[:rank].T / s[:rank] @ u[:, :rank].T
    theta = solver @ kronecker @ np.outer(residuals, residuals).ravel()
    assert np.allclose(column(fit.random), theta, rtol=1e-5)
    assert np.allclose(column(fit.random, "std_error"), np.sqrt(2) * np.linalg.norm(solver, axis=1))
    if term == "0 + x":  # in other models the columns are rescaled first
        assert np.allclose(fit.singular_values, s)


def test_without_truncation_it_is_normal_maximum_likelihood(simulate):
    frame = simulate(1, tables=15, rows=3, sd=(0.3, 0))
    fit = mlh.tables(frame, "a,b", "~ x + (1 | table)", truncate="none")
    values, fixed, parts = dense_model(frame, ["a", "b"], [0])

    def loss(point):
        covariance = np.tensordot(np.exp(point[2:]), parts, 1)
        return -stats.multivariate_normal.logpdf(values, fixed @ point[:2], covariance)

    best = optimize.minimize(loss, [0, 0, -2, 1, 1, 1]).x
    assert np.allclose(column(fit.fixed), best[:2], atol=1e-4)
    assert np.allclose(column(fit.random), np.exp(best[2:]), rtol=1e-3)


def test_where_no_truncation_converges_auto_is_the_admissible_maximum(simulate):
    frame = simulate(2, tables=12, categories=3, sizes=(20, 400), sd=(0.5, 0.35))
    assert not mlh.tables(frame, "a,b,c", "~ x + (1 | table)", truncate="none").converged
    fit = mlh.tables(frame, "a,b,c", "~ x + (1 | table)")
    assert fit.converged is True and fit.admissible
    assert "holds them admissible" in fit.warnings[-1]
    values, fixed, parts = dense_model(frame, ["a", "b", "c"], [0])

    def variances(roots):
        a, b, c = roots.reshape(3, 3).T
        return np.column_stack([a * a, a * b, b * b + c * c]).ravel()

    def deviance(roots):
        factor = np.linalg.cholesky(np.tensordot(variances(roots), parts, 1))
        white = linalg.solve_triangular(factor, np.column_stack([values, fixed]), lower=True)
        return 2 * np.log(np.diag(factor)).sum() + np.linalg.lstsq(white[:, 1:], white[:, 0])[1][0]

    best = optimize.minimize(deviance, [0.5, 0, 0.5, 3, 0, 3, 3, 0, 3]).x
    assert np.allclose(column(fit.random), variances(best), rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("function", ["logit", "proportion"])
def test_the_start_is_the_gsk_fit_of_the_appendix(simulate, function):
    frame = simulate(tables=4, categories=3)
    counts = frame[["a", "b", "c"]].to_numpy(float)
    design = np.column_stack([np.ones(len(frame)), frame.x])
    contrast = np.column_stack([np.eye(2), -np.ones(2) * (function == "logit")])
    values, blocks = [], []
    for row in counts:
        p = row / row.sum()
        slopes = contrast / p if function == "logit" else contrast
        values += list(contrast @ (np.log(p) if function == "logit" else p))
        blocks.append(slopes @ (np.diag(p) - np.outer(p, p)) @ slopes.T / row.sum())
    weight = np.linalg.inv(linalg.block_diag(*blocks))
    fixed = np.vstack([np.kron(np.eye(2), row) for row in design])
    expected = np.linalg.solve(fixed.T @ weight @ fixed, fixed.T @ weight @ values)

    responses = response_functions(counts, function)
    stacks = stack_tables(responses, design, design, frame.table.to_numpy(), frame.x.to_numpy())
    assert np.allclose(igls.gsk_fit(stacks), expected)


def test_balanced_proportions_give_the_means_and_variances_of_the_rows(simulate):
    frame = simulate(sizes=(200, 200))
    fit = mlh.tables(frame, "a,b", PAPER, function="proportion")
    control, treated = (frame.a[frame.x == x] / 200 for x in (0, 1))
    assert np.allclose(column(fit.fixed), [control.mean(), treated.mean() - control.mean()])
    between, first, second = column(fit.random)
    assert np.allclose([first / 200, between + second / 200], [np.var(control), np.var(treated)])
    assert (fit.rank, fit.singular_values[-1]) == (2, 0)


@pytest.mark.parametrize("rule", ["auto", "lcurve"])
@pytest.mark.parametrize(("smallest", "printed"), [(199, 1.114), (150, 1.082), (100, 1.088)])
def test_truncation_stays_admissible_on_the_papers_designs(simulate, rule, smallest, printed):
    samples = [simulate(seed, sizes=(smallest, 200)) for seed in range(20)]
    fits = [mlh.tables(frame, "a,b", PAPER, truncate=rule) for frame in samples]
    assert all(fit.admissible and fit.converged and fit.rank == 2 for fit in fits)
    variances = [fit.random[0]["estimate"] for fit in fits]
    assert np.mean(variances) == pytest.approx(printed, abs=3 * stats.sem(variances))


@pytest.mark.parametrize("rule", ["auto", "lcurve"])
def test_a_well_conditioned_model_is_not_truncated(simulate, rule):
    frame = simulate(tables=200, rows=4, sd=(0.5, 0))
    fit = mlh.tables(frame, "a,b", "~ x + (1 | table)", truncate=rule)
    assert fit.rank == 5
    assert fit.random[0]["estimate"] == pytest.approx(0.25, abs=0.07)


def test_generalised_logits_recover_the_truth(simulate):
    frame = simulate(tables=150, categories=3, sizes=(2000, 4000), sd=(0, 0.7))
    fit = mlh.tables(frame, "a,b,c", PAPER)
    assert [row["term"] for row in fit.fixed] == ["a~Intercept", "a~x", "b~Intercept", "b~x"]
    assert fit.admissible
    errors = (column(fit.fixed) - [0.5, 1, 0.5, 1]) / column(fit.fixed, "std_error")
    assert np.abs(errors).max() < 3
    assert np.allclose(fit.covariance, 0.49 * np.eye(2), atol=0.17)  # three standard errors


def test_a_negative_variance_is_reported(simulate):
    fits = [
        mlh.tables(simulate(seed, sizes=(199, 200)), "a,b", PAPER, truncate="none")
        for seed in range(6)
    ]
    assert not any(fit.admissible for fit in fits)
    assert all("inadmissible" in fit.warnings[-1] for fit in fits)
    worst = min(fits, key=lambda fit: fit.random[0]["estimate"])
    assert worst.random[0]["estimate"] < 0
    assert worst.to_dict()["levels"][0]["sd"] == [None]
    assert "INADMISSIBLE" in worst.summary()


def test_a_variance_that_is_only_sampling_noise_is_pointed_out(simulate):
    assert not mlh.tables(simulate(sizes=(199, 200)), "a,b", PAPER).warnings
    (warning,) = mlh.tables(simulate(sizes=(199, 200), sd=(0, 0)), "a,b", PAPER).warnings
    assert "of the level-2 variance var(x)" in warning
    binomial = (2 + 2 * np.cosh(1.5)) / 200  # 1 / (n p q) at a logit of 1.5
    assert float(warning.split()[1]) == pytest.approx(binomial, rel=0.06)


def test_auto_does_not_truncate_a_negative_level_two_variance_away(simulate):
    samples = [simulate(seed, rows=3, sd=(0, 0)) for seed in range(6)]
    fits = [mlh.tables(frame, "a,b", "~ x + (1 | table)") for frame in samples]
    assert all(fit.rank == 4 for fit in fits)
    assert {fit.admissible for fit in fits} == {True, False}


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1e9]), st.sampled_from(["0 + x", "x"]))
def test_row_order_labels_and_units_change_nothing(simulate, seed, unit, term):
    frame, formula = simulate(seed, tables=20, sd=(0.4, 1)), f"~ x + ({term} | table)"
    other = frame.sample(frac=1, random_state=seed)
    other = other.assign(x=other.x * unit, table=pd.Series(-frame.table).map("t{}".format))
    first, second = (mlh.tables(rows, "a,b", formula) for rows in (frame, other))
    assert first.rank == second.rank
    assert np.allclose(column(first.fixed), column(second.fixed) * [1, unit], atol=1e-6)
    assert first.covariance[-1, -1] == pytest.approx(second.covariance[-1, -1] * unit**2, rel=1e-5)
