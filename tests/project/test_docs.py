"""The manual's examples run, and its links lead somewhere.

A page's `sh` and `python` blocks run in order in one scratch folder. Other blocks are not run.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text())]


def run_examples(page, folder, monkeypatch):
    (folder / "tests").mkdir()
    for name in ("tests/data", "jobs", "conf"):
        (folder / name).symlink_to(ROOT / name)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr[-2000:]}"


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
