"""How a formula's groupings are split into trees."""

import numpy as np
import pytest

from mlh_spark.encoding import key_relations
from mlh_spark.errors import InputError


@pytest.fixture
def log():
    rng = np.random.default_rng(0)
    user, page, ad = (rng.integers(count, size=600) for count in (90, 40, 24))
    keys = {"user": user, "page": page, "site": page // 8, "ad": ad, "brand": ad // 4}
    keys |= {"region": user // 30, "town": user // 6, "alias": ad + 100}
    columns = {"y": rng.integers(2, size=600), "x": rng.normal(size=600), **keys}
    return {name: values.tolist() for name, values in columns.items()}


def names(result):
    return [[level.name for level in tree.levels] for tree in result.encoding.hierarchy.trees]


@pytest.mark.parametrize("sample", [1, 2048])
@pytest.mark.parametrize(
    ("terms", "trees"),
    [
        ("(1|user) + (1|site/page) + (1|brand/ad)", [["user"], ["site", "page"], ["brand", "ad"]]),
        ("(1|page) + (1|user) + (1|site)", [["site", "page"], ["user"]]),
        ("(1|region) + (1|user) + (1|ad) + (1|town)", [["region", "town", "user"], ["ad"]]),
        (
            "(1|site:brand/page:ad) + (1|site/page) + (1|brand/ad)",
            [["site:brand", "page:ad"], ["site", "page"], ["brand", "ad"]],
        ),
        ("(1|site) + (1|brand) + (1|site:brand)", [["site"], ["brand", "site:brand"]]),
    ],
)
def test_the_split_follows_the_formula_and_the_data(
    prepared, log, terms, trees, sample, monkeypatch
):
    monkeypatch.setattr(key_relations, "SAMPLE_ROWS", sample)  # a sample only saves time
    assert names(prepared(log, f"y ~ {terms}")) == trees


def test_trees_stay_apart_where_joining_them_would_lose_a_label(prepared, log):
    log["site"][0] = None
    found = names(prepared(log, "y ~ (1|page) + (1|user) + (1|site)"))
    assert found == [["page"], ["user"], ["site"]]


def test_the_same_grouping_under_two_names_is_refused(prepared, log):
    with pytest.raises(InputError, match="'brand:ad' and 'group:alias' make the same groups"):
        group = [ad % 5 for ad in log["ad"]]
        prepared(log | {"group": group}, "y ~ (1|brand/ad) + (1|group/alias)")


def test_a_grouping_that_adds_no_column_joins_the_level_with_its_groups(prepared, log):
    levels = prepared(log, "y ~ (1|site/page) + (0 + x|page)").encoding.levels
    assert [(level.name, level.blocks) for level in levels] == [
        ("site", [[0]]),
        ("page", [[0], [1]]),
    ]
    with pytest.raises(InputError, match="makes the same groups"):
        prepared(log, "y ~ (1|site/page) + (1|page)")


def test_the_main_tree_has_the_most_leaves(prepared, log):
    result = prepared(log, "y ~ (1|site/page) + (1|user) + (1|ad)")
    assert result.main_tree == 1
    assert result.leaves == pytest.approx([40, len(set(log["user"])), 24], rel=0.05)
