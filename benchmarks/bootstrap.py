"""The `kf-b` correction against `glmer`.

`mlh fit` is timed as a whole process, and `glmer` inside R, without its start or its reading.
"""

import statistics
import subprocess

from benchmarks.bench import Bench, table
from benchmarks.processes import ROOT, Contender, has_r_package, mlh

DATA = ROOT / "tests" / "data" / "guImmun.csv"
FORMULA = (
    "immun ~ kid2p + mom25p + ord + ethn + momEd + husEd + momWork + rural + pcInd81"
    " + (1 | comm/mom)"
)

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


def correction(bench: Bench) -> None:
    """The whole kf-b correction of the immunization model, beside one glmer fit of it."""
    (ours,) = bench.race(Contender("kf-b", mlh("fit", DATA, "--formula", FORMULA, "--method=kf-b")))
    if not ours.result["converged"]:
        raise RuntimeError("kf-b did not converge")
    row = [ours.time_text, f"{ours.result['details']['replicates']:,}", "not run"]
    if has_r_package("lme4"):
        command = ["Rscript", "-e", GLMER, str(DATA), FORMULA, str(bench.repeats)]
        glmer = statistics.median(map(float, subprocess.check_output(command, text=True).split()))
        row[-1] = f"{glmer:.1f} s"
        bench.at_most("kf-b ÷ one glmer fit", ours.seconds / glmer, 15)
    table(["kf-b", "replicates", "one glmer fit"], [row])
