import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main
from mlh_spark.report.node_statistics import SAMPLE, Rates, node_statistics, views
from mlh_spark.report.page import report_page
from mlh_spark.report.tree_sections import tree_sections


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


def page_of(model, **changes):
    return Page(report_page(replace(model.fitted, **changes), model.nodes.frame(), None))


def test_the_page_stands_alone_and_has_the_figures(model, held_out, tmp_path, capsys):
    model.save(tmp_path / "m")
    held_out.to_parquet(tmp_path / "rows.parquet")
    out = tmp_path / "report.html"
    command = ["report", str(tmp_path / "m"), str(tmp_path / "rows.parquet"), "--out", str(out)]
    assert main(command) == 0
    page = Page(out.read_text(encoding="utf-8"))
    assert len(page.sources) == 9 and all(url.startswith("data:") for url in page.sources)
    assert f"{model.evaluate(held_out)['log_loss']:.5g}" in page.text
    assert f"{model.summary()['levels'][0]['sd'][1]:.4g}" in page.text
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err


def test_extremes_are_those_of_the_effects(model, in_small_tables):
    in_small_tables()
    (found,), effects = node_statistics(model.fitted, model.nodes.frame()), model.effects()
    shown = views(model.fitted, model.fitted.encoding.hierarchy.trees[0])
    assert [(view.depth, view.term) for view in shown] == [(1, None), (2, None), (1, "x")]
    slopes = effects[effects.term == "x"].sort_values("mean", ascending=False)
    expected, listed = pd.concat([slopes[:5], slopes[-5:]]), found.extremes[-1]
    assert listed.keys["key_0"].to_pylist() == expected.site.tolist()
    assert listed.mean == pytest.approx(expected["mean"].to_numpy())
    assert np.sqrt(listed.variance) == pytest.approx(expected.sd.to_numpy())


@pytest.mark.parametrize(
    ("response", "family"), [("click", "binomial"), ("events", "poisson"), ("y", "gaussian")]
)
def test_without_covariates_the_smoothed_rates_are_the_predictions(train, response, family):
    model = mlh.fit(train, f"{response} ~ (1 | site/page)", family)
    (found,) = node_statistics(model.fitted, model.nodes.frame())
    expected = model.predict(found.sample.keys.rename_columns(["site", "page"]))["prediction"]
    smoothed = Rates(model.fitted, found.spread).smoothed(found.sample)
    assert smoothed == pytest.approx(expected.to_numpy(), rel=1e-4)


def test_the_size_has_a_limit():
    rng, site = np.random.default_rng(0), np.arange(40_000) // 2
    rows = pd.DataFrame(
        {"site": site, "y": rng.normal(size=40_000) + rng.normal(size=20_000)[site]}
    )
    sizes = []
    for count in (2 * SAMPLE, len(rows)):
        model = mlh.fit(rows[:count], "y ~ (1 | site)", "gaussian")
        sizes.append(len(report_page(model.fitted, model.nodes.frame(), None)))
    assert sizes[1] < 1.1 * sizes[0]

    rows = rows[:1500].assign(kind=rng.permutation(1500) % 150)
    page = page_of(mlh.fit(rows, "y ~ C(kind) + (1 | site)", "gaussian"), warnings=["odd"] * 500)
    assert page.text.count("kind[") == 39 and "40 clearest of 150" in page.text
    assert page.text.count("odd") == 40


def test_labels_stay_text(train):
    odd = '<script>alert(1)</script>$\\frac$"{{7*7}}'
    rows = train.assign(site=odd[:30] + train.site, kind=np.where(train.x > 0, odd, "&"))
    model = mlh.fit(rows.rename(columns={"site": "<b>$"}), "y ~ kind + (1 | `<b>$`)", "gaussian")
    traces = np.random.default_rng(0).normal(size=(2, 20, 3)).tolist()
    page = page_of(model, diagnostics={"traces": traces}, warnings=[odd])
    assert not page.tags & {"script", "b"}
    assert page.text.count(f"kind[{odd}]") == 2 and f"{odd[:30]}s1" in page.text


@pytest.mark.parametrize(
    ("options", "heading"),
    [
        pytest.param({"method": "kf-b"}, "Bootstrap trajectory", marks=pytest.mark.slow),
        pytest.param({"method": "gibbs"}, "Gibbs traces", marks=pytest.mark.slow),
        ({"method": "kf-c"}, "Tuning grid"),
        ({"method": "kf", "bootstrap": 20}, r"Sd\s+95% interval"),
    ],
)
def test_what_a_method_adds_is_shown(train, options, heading):
    assert re.search(heading, page_of(mlh.fit(train, "click ~ (1 | site)", **options)).text)


@pytest.mark.parametrize(
    ("file", "formula"),
    [
        ("Dyestuff2.csv", "Yield ~ (1 | Batch)"),  # the level has no variance
        ("sleepstudy.csv", "Reaction ~ 0 + (0 + Days | Subject)"),
    ],
)
def test_bare_models(data, file, formula):
    page = page_of(mlh.fit(data / file, formula, "gaussian"))
    assert "Highest and lowest" in page.text and not re.search(r"\b(nan|inf|None)\b", page.text)


def test_an_inner_nodes_smoothed_rate_is_of_the_rows_below_it(in_small_tables):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"site": np.arange(120) // 10, "page": np.arange(120) % 10})
    rows["n"] = np.where(rows.page == 0, 20_000, 50)  # one page has most of each site's trials
    effects = rng.normal(size=120) + rng.normal(-2, 0.5, 12)[rows.site]
    rows["y"] = rng.binomial(rows.n, 1 / (1 + np.exp(-effects)))
    rows = rows.astype({"site": str, "page": str})
    rows.loc[rows.page == "9", "page"] = None
    model = mlh.fit(rows, "y ~ (1 | site/page)", trials="n")
    expected = (model.predict(rows).prediction * rows.n).groupby(rows.site).sum()
    expected /= rows.groupby("site").n.sum()
    in_small_tables()
    (section,) = tree_sections(model.fitted, model.nodes.frame())
    paths, _, raw, smoothed, typical, *_ = zip(*section.extremes[0]["rows"], strict=True)
    shares = smoothed / expected[[site for (site,) in paths]]
    assert np.ptp(shares) < 1e-3 and shares.mean() == pytest.approx(1, abs=0.01)  # c is not quite β
    assert smoothed == pytest.approx(raw, rel=0.03) and typical != pytest.approx(raw, rel=0.3)
