"""The whole `kf-b` correction of the immunization model against `glmer`, as a ratio within one run.

    python benchmarks/bootstrap.py [--glmer-fits 3]

`mlh fit` is timed as a whole process, and `glmer` inside R, without its start or its reading. The
status is 1 if the correction takes longer than 15 `glmer` fits. It needs R with lme4.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

DATA = Path(__file__).parent.parent / "tests" / "data" / "guImmun.csv"
FORMULA = (
    "immun ~ kid2p + mom25p + ord + ethn + momEd + husEd + momWork + rural + pcInd81"
    " + (1 | comm/mom)"
)
MAX_FITS = 15

GLMER = """
suppressMessages(library(lme4))
given <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(given[1], stringsAsFactors = TRUE)
rows <- transform(rows, comm = factor(comm), mom = factor(mom))
for (i in seq_len(as.integer(given[3]))) {
  took <- system.time(suppressWarnings(glmer(as.formula(given[2]), rows, family = binomial)))
  cat(took[["elapsed"]], "")
}
"""


def output_of(*command: str) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--glmer-fits", type=int, default=3, help="how many to take the median of")
    count = parser.parse_args().glmer_fits

    fit = ["fit", str(DATA), "--formula", FORMULA, "--method", "kf-b", "--engine", "local"]
    start = time.perf_counter()
    summary = json.loads(output_of(sys.executable, "-m", "mlh_spark", *fit, "--json"))
    ours = time.perf_counter() - start
    times = output_of("Rscript", "-e", GLMER, str(DATA), FORMULA, str(count))
    glmer = statistics.median(map(float, times.split()))

    sds = ", ".join(f"{level['sd'][0]:.2f}" for level in summary["levels"])
    print("| `kf-b` | replicates | sd | one `glmer` fit | `kf-b` in `glmer` fits |")
    print("| --- | --- | --- | --- | --- |")
    replicates = summary["details"]["replicates"]
    print(f"| {ours:.1f} s | {replicates:,} | {sds} | {glmer:.1f} s | {ours / glmer:.2f} |")
    return int(ours > MAX_FITS * glmer or not summary["converged"])


if __name__ == "__main__":
    sys.exit(main())
