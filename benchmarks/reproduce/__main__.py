"""Write docs/reproduction.md, running all sections or the named ones."""

import argparse
import sys
import time

from benchmarks.reproduce import clicks, guatemala, simulations, tables
from benchmarks.reproduce.shared import ROOT

SECTIONS = {
    "immunization": guatemala.immunization,
    "prenatal": guatemala.prenatal,
    "binary": simulations.binary,
    "gaussian": simulations.gaussian,
    "content-match": clicks.content_match,
    "open-bandit": clicks.open_bandit,
    "tables": tables.section,
}
CACHE, DOCS = ROOT / "build" / "reproduce", ROOT / "docs"
OPENING = f"""# The papers' results, reproduced

`make reproduce` writes this page. It keeps each finished section under `build/reproduce`, and
`make reproduce ARGS=NAME` runs one again. Figures in brackets are the printed ones, from
Zhang and Agarwal, *Fast Computation of Posterior Mode in Multi-Level Hierarchical Models*, and
Rodríguez and Goldman (2001), *Improved Estimation Procedures for Multilevel Models with Binary
Response*. Every fit uses its method's default settings,
but `gibbs` has {guatemala.DRAWS:,} draws a chain.
"""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SECTIONS))
    names = parser.parse_args().names
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")

    CACHE.mkdir(parents=True, exist_ok=True)
    files = {name: CACHE / f"{name}.md" for name in SECTIONS}
    for name in names or SECTIONS:
        began = time.monotonic()
        files[name].write_text(SECTIONS[name](), "utf-8")
        print(f"{name}: {time.monotonic() - began:.0f} s", file=sys.stderr)
    if missing := [name for name, file in files.items() if not file.exists()]:
        print(f"the page still needs {', '.join(missing)}", file=sys.stderr)
        return
    parts = [OPENING, *(file.read_text("utf-8") for file in files.values())]
    (DOCS / "reproduction.md").write_text("\n\n".join(map(str.strip, parts)) + "\n", "utf-8")


if __name__ == "__main__":
    main()
