"""Progress on a real terminal."""

import os
import re
import subprocess
import sys

import pytest

from mlh_spark.cli.main import main

pty = pytest.importorskip("pty")

LONG_STEP = """
import logging, sys
from mlh_spark.cli import output
with output.reporting():
    logging.getLogger("mlh_spark").info("a long [step]")
    sys.stdin.readline()
"""


def test_the_clock_runs_through_a_long_step():
    ours, theirs = pty.openpty()
    command, terminal = [sys.executable, "-c", LONG_STEP], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=theirs, env=terminal) as child:
        os.close(theirs)
        shown, clocks = b"", []
        while len(set(clocks)) < 3 and len(clocks) < 50:  # the step lasts until we have seen enough
            shown += os.read(ours, 4096)
            clocks = re.findall(rb"\[ *([\d.]+)s\] a long \[step\]", shown)
        child.communicate(b"\n")
    os.close(ours)
    assert len(set(clocks)) >= 3


def test_the_bootstrap_counts_its_replicates(data, capsys):
    model = ["--formula", "Yield ~ (1 | Batch)", "--family", "gaussian"]
    assert main(["fit", str(data / "Dyestuff2.csv"), *model, "--bootstrap", "20"]) == 0
    assert "20 of 20" in capsys.readouterr().err
