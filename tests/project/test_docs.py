"""The manual's examples run, and its links lead somewhere.

A page's `sh` and `python` blocks run in order in one scratch folder. Other blocks are not run.
An `output` block is what the Python block before it prints.
"""

import io
import os
import re
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text())]


def words(text, shown=False):
    """Numbers that a page shows may be off by one in their last digit, as machines round."""
    for word in re.findall(r"[^\s()]+", text):
        number = re.fullmatch(r"-?[\d,]+\.(\d+)(?:e([-+]\d+))?,?", word)
        if not number:
            yield word
            continue
        value, digit = float(word.replace(",", "")), int(number[2] or 0) - len(number[1])
        yield pytest.approx(value, rel=1e-3, abs=1.01 * 10.0**digit) if shown else value


def run_examples(page, folder, monkeypatch):
    (folder / "tests").mkdir()
    for name in ("tests/data", "jobs", "conf"):
        (folder / name).symlink_to(ROOT / name)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("COLUMNS", "100")
    names, printed = {}, io.StringIO()
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            with redirect_stdout(printed := io.StringIO()):
                exec(compile(code, page.name, "exec"), names)
        elif language == "output":
            assert list(words(printed.getvalue())) == list(words(code, shown=True))
        else:
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr[-2000:]}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def uses_spark(page):
    return any("SparkSession" in code for _, code in BLOCK.findall(page.read_text()))


@pytest.mark.parametrize(
    "page", [p for p in WITH_EXAMPLES if not uses_spark(p)], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    run_examples(page, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", [p for p in WITH_EXAMPLES if uses_spark(p)], ids=lambda p: p.name)
def test_examples_on_spark(page, tmp_path, monkeypatch, spark):
    run_examples(page, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    sections = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", prose)
    assert [
        f"{target}#{anchor}"
        for target, anchor in sections
        if anchor not in anchors(page.parent / target if target else page)
    ] == []


def test_the_architecture_names_real_files_and_every_package_and_target():
    page = (ROOT / "docs" / "architecture.md").read_text()
    folders = ("mlh_spark", "tests", "benchmarks")
    files = [f"/{path.relative_to(ROOT)}" for name in folders for path in (ROOT / name).rglob("*")]
    named = re.findall(r"`([\w/]+\.(?:py|c|h))`", page)
    assert len(named) > 40
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
    expected = [f"`{path.parent.name}/`" for path in ROOT.glob("mlh_spark/*/__init__.py")]
    expected += [f"`{path.name}`" for path in ROOT.glob("mlh_spark/core/*.[ch]")]
    targets = re.findall(r"^([a-z][\w-]*):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    expected += [f"`make {target}`" for target in targets]
    assert [name for name in expected if name not in page] == []
