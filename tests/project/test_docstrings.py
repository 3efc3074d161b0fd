"""The public docstrings are whole, their examples run, and docs/api.md is made of them."""

import doctest
import inspect
import pydoc

import pytest

import mlh_spark as mlh
from docs import make_api

PUBLIC = {
    name: value for module in make_api.MODULES for name, value in make_api.public_objects(module)
}
EXAMPLES = {
    name: text
    for name, value in PUBLIC.items()
    if (text := make_api.sections(value)[1].get("Examples"))
}
ON_SPARK = [name for name, text in EXAMPLES.items() if "spark.createDataFrame" in text]


@pytest.fixture
def run_example(data, tmp_path, monkeypatch):
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests" / "data").symlink_to(data)
    monkeypatch.chdir(tmp_path)

    def run(name, **names):
        example = doctest.DocTestParser().get_doctest(EXAMPLES[name], names, name, None, None)
        result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
        assert result.attempted and not result.failed

    return run


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in ON_SPARK])
def test_example(name, run_example):
    run_example(name)


@pytest.mark.parametrize("name", ON_SPARK)
def test_example_on_spark(name, run_example, spark):
    run_example(name, spark=spark)


def test_the_main_names_have_examples():
    assert {"fit", "load", "compare", "Model.predict", "MultilevelRegression"} <= set(EXAMPLES)


def test_every_public_name_has_a_docstring():
    assert [name for name, value in PUBLIC.items() if not make_api.sections(value)[0]] == []


def test_the_documented_parameters_are_the_real_ones():
    wrong = {}
    for name, value in PUBLIC.items():
        text = make_api.sections(value)[1].get("Parameters", "")
        if inspect.isclass(value) and not text:  # users do not construct it
            continue
        headings = [heading.partition(" : ")[0] for heading, _ in make_api.ENTRY.findall(text)]
        documented = {each.strip("* ") for heading in headings for each in heading.split(",")}
        if difference := documented ^ {each.name for each in make_api.parameters(value)}:
            wrong[name] = difference
    assert wrong == {}


def test_the_reference_is_current():
    current = make_api.PAGE.read_text(encoding="utf-8") == make_api.page()
    assert current, "a docstring or signature has changed: run `make docs`"


def test_help_and_dir_show_the_real_names_and_keywords():
    assert [name for name in dir(mlh) if not name.startswith("_")] == sorted(mlh.__all__)
    shown = pydoc.render_doc(mlh.fit, renderer=pydoc.plaintext)
    assert "solver: str = 'auto'" in shown
    assert "kwargs" not in shown
