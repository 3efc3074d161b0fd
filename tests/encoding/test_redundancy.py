"""The roots of the design, redundant columns, and the limits on its size."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions


def test_roots_and_moments_match_dense_algebra(prepared, columns):
    columns["w"] = np.linspace(0.5, 3, 60)
    result = prepared(columns, "z ~ f * x + (x | a) + (1 | a:b)", "gaussian", weights="w")
    x, z, w = (np.array(columns[name]) for name in "xzw")
    v, u = (np.array(columns["f"]) == label for label in "vw")
    design = np.column_stack([np.ones(60), v, u, x, v * x, u * x])
    expected = np.linalg.cholesky(design.T * w @ design / w.sum()).T
    np.testing.assert_allclose(result.fixed_qr, expected, atol=1e-12)
    np.testing.assert_allclose(
        result.random_qr.T @ result.random_qr,
        (expected.T @ expected)[np.ix_([0, 3], [0, 3])],
    )
    assert result.response_mean == pytest.approx(np.average(z, weights=w))


@pytest.mark.parametrize(
    ("shift", "scale"), [(0, 1e9), (0, 1e-30), (1.7e9, 1e3), (1.7e9, 1), (1.7e12, 1e3)]
)
def test_units_and_origins_drop_nothing(prepared, columns, shift, scale):
    plain = prepared(columns, "y ~ f * x * z + (x | a)")
    moved = prepared(
        columns | {"x": shift + scale * np.array(columns["x"])}, plain.encoding.formula
    )
    assert moved.warnings == []
    units = [scale if "x" in name else 1 for name in plain.encoding.fixed_names]
    np.testing.assert_allclose(
        moved.fixed_qr.diagonal(), plain.fixed_qr.diagonal() * units, rtol=1e-5
    )


def test_redundant_columns_are_dropped_by_name(prepared, columns):
    x, z = np.array(columns["x"]), np.array(columns["z"])
    start = 1.7e9 + x
    columns |= {
        "zero": np.zeros(60),
        "same": np.full(60, 1.7e9 + 0.1),
        "word": ["k"] * 60,
        "start": start,
        "end": start + z,
        "span": z,  # end − start, but for their rounding
        "printed": np.round(z / 3, 9),
    }
    terms = "zero + same + word + start + end + span + printed + f"
    result = prepared(columns, f"y ~ {terms} + (1 | a)")
    assert result.encoding.fixed_names == ["Intercept", "start", "end", "f[v]", "f[w]"]
    assert [text.split(": ")[1] for text in result.warnings] == [
        "'zero'",
        "'same', 'span', 'printed'",
        "'word' is always 'k'",
    ]
    clean = prepared(columns, "y ~ start + end + f + (1 | a)")
    np.testing.assert_allclose(result.fixed_qr, clean.fixed_qr, rtol=1e-5, atol=1e-5)


def test_a_constant_is_found_among_many_rows(prepared):
    random = np.random.default_rng(0)
    x = random.normal(size=600_000)
    columns = {"y": x > 1, "x": x, "c": np.full(len(x), 0.1), "t": 1.7e9 + x**2, "a": x > 0}
    names = prepared(columns, "y ~ x + t + a * c + (1 | a)").encoding.fixed_names
    assert names == ["Intercept", "x", "t", "a[true]"]


def test_no_fixed_effects(prepared, columns):
    result = prepared(columns, "y ~ 0 + (1 | a)")
    assert result.fixed_qr.shape == (0, 0)
    assert result.encoding.observe(pa.table(columns), Conventions()).design.fixed.shape == (1, 0)


@pytest.mark.parametrize(
    "terms", ["(c | a)", "(word | a)", "(x + I(2 * x) || a)", "(1 | a) + (0 + f | a)"]
)
def test_redundant_slopes_are_refused(prepared, columns, terms):
    with pytest.raises(InputError, match=r"constant.*take it out"):
        prepared(columns | {"c": [3] * 60, "word": ["k"] * 60}, f"y ~ {terms}")


def test_terms_of_different_levels_may_be_collinear(prepared, columns):
    root = prepared(columns, "y ~ (1 | a) + (0 + f | a:b)").random_qr
    assert root.any(axis=1).tolist() == [True, True, True, False]
    np.testing.assert_allclose((root.T @ root)[0], [1, 1 / 3, 1 / 3, 1 / 3])


def test_two_effects_never_share_a_name(prepared, columns):
    with pytest.raises(InputError, match="both be called 'Intercept'"):
        prepared(columns | {"Intercept": columns["x"]}, "y ~ Intercept + (1 | a)")


def test_wide_designs_are_refused(prepared):
    row = np.arange(300_000)
    columns = {"y": row % 2, "x": row * 0.5, "g": row % 500, "h": row % 7, "a": row % 3}
    small = {name: values[:3500] for name, values in columns.items()}
    with pytest.raises(InputError, match=r"'g:h'.*1,000 design columns"):
        prepared(small, "y ~ C(g) * C(h) + (1 | a)")
    encoding = prepared(pa.table(small)[:600], "y ~ x + C(g) + (1 | a)").encoding
    slopes = prepared(pa.table(small)[:600], "y ~ x:C(g) + (1 | a)").encoding  # never packed
    with pytest.raises(InputError, match="300,000 distinct rows of covariates"):
        slopes.predictors(pa.table(columns), Conventions())
    assert encoding.observe(pa.table(columns), Conventions()).design.fixed.shape == (300_000, 3)


UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
import numpy as np, pyarrow as pa, pyarrow.compute as pc
from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.encoding.prepare import Specification, prepare
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.errors import InputError

row = np.arange(300_000)
ids = pc.utf8_lpad(to_arrow(row).cast(pa.string()), 9, "u")
table = pa.Table.from_arrays([to_arrow(row % 2), to_arrow(row % 9), ids], ["y", "a", "id"])
tally = LocalFrame.of(table).tally(table.column_names)
prepare(tally, Specification("y ~ C(a) + (1 | id)", "binomial")).encoding.observe(
    table, tally.conventions
)
print(sorted({"pandas", "scipy", "pyspark"} & set(sys.modules)))
try:
    prepare(tally, Specification("y ~ id + (1 | a)", "binomial"))
except InputError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_an_id_column_is_refused_under_a_memory_cap_and_imports_stay_light(monkeypatch):
    for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # their buffers count against the cap
        monkeypatch.setenv(pool, "1")
    command = [sys.executable, "-c", UNDER_A_CAP]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    imported, message = done.stdout.splitlines()
    assert imported == "[]"
    assert "(1 | id)" in message
