"""Imports point down the list in docs/architecture.md."""

import ast
import graphlib
from collections import Counter, defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "mlh_spark"
LAYERS = [
    {"cli", "ml", "sklearn"},
    {"ops"},
    {"api"},
    {"report", "serving"},
    {"engines"},
    {"model"},
    {"methods", "conjugate", "contingency"},
    {"cells", "synthetic"},
    {"encoding"},
    {"formula"},
    {"io"},
    {"arrays"},
    {"core"},
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imports():
    for path in PACKAGE.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield path.relative_to(PACKAGE), node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((path.relative_to(PACKAGE), a.name.split(".")) for a in node.names)


def test_no_part_imports_one_above_it():
    upward = [
        f"{path} imports {'.'.join(module)}"
        for path, module in imports()
        if module[0] == "mlh_spark" and len(module) > 1 and module[1] in RANK
        if RANK[module[1]] < RANK[path.parts[0]]
    ]
    assert upward == []


def test_pyspark_stays_out_of_the_shared_code():
    users = {path.parts[0] for path, module in imports() if module[0] == "pyspark"}
    assert "engines" in users
    assert max(RANK[part] for part in users) == RANK["engines"]


def test_no_modules_import_each_other():
    graph = defaultdict(set)
    for path, module in imports():
        importer = ("mlh_spark", *path.with_suffix("").parts)
        graph[".".join(importer).removesuffix(".__init__")].add(".".join(module))
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a cycle
    assert order.index("mlh_spark.core.filter") < order.index("mlh_spark.core.sweep")


def test_a_class_name_has_one_meaning():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
