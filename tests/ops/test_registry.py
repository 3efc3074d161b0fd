"""The registry serves a whole model whatever happens to its writers."""

import json
import shutil
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.io.store import LocalStore
from mlh_spark.ops import registry
from mlh_spark.ops.registry import Registry

SAMPLE = Path(__file__).parent / "registry-1"
WRITES = ("make_dirs", "write_bytes", "create_exclusive", "rename", "delete")

KILLED_AT_THE_COMMIT = """
import os, signal, sys
from mlh_spark.cli.main import main
from mlh_spark.io.store import LocalStore
LocalStore.create_exclusive = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""
MEETING_AT_THE_COMMIT = """
import os, sys, time
from mlh_spark.cli.main import main
from mlh_spark.io.store import LocalStore
create = LocalStore.create_exclusive
def together(*arguments):
    open(os.path.join(sys.argv[1], str(os.getpid())), "w").close()
    while len(os.listdir(sys.argv[1])) < 2:
        time.sleep(0.01)
    return create(*arguments)
LocalStore.create_exclusive = together
sys.exit(main(sys.argv[2:]))
"""


def served(shop):
    return mlh.load(shop.registry).predict(shop.rows(9, 20))["prediction"].tolist()


def folders(shop):
    return sorted(path.name for path in (shop.registry / "versions").iterdir())


def test_rollback_walks_back_through_the_promoted_versions(shop):
    predictions = []
    for day in (4, 5, 6):
        shop.retrain(day)
        predictions.append(served(shop))
    shop.retrain(20, expect=3)
    for expected in (predictions[1], predictions[0]):
        assert shop.mlh("rollback", shop.registry)[0] == 0
        assert served(shop) == expected
    status, message = shop.mlh("rollback", shop.registry)
    assert status == 2 and "no earlier promoted version" in message
    assert shop.statuses() == ["current", "rolled back", "rolled back", "refused"]
    assert "no registry" in shop.mlh("rollback", shop.logs)[1]


def test_retention_spares_the_current_and_the_previous_version(shop):
    made = [shop.retrain(day, "--keep-versions", "1")["version"] for day in (4, 5, 6)]
    made += [shop.retrain(day, "--keep-versions", "1", expect=3)["version"] for day in (20, 21)]
    assert folders(shop) == [made[1], made[2], made[4]]
    assert shop.statuses() == ["previous", "current", "refused"]


def test_a_failure_at_each_step_of_publishing(shop, monkeypatch, tmp_path):
    """From the failing step on, no write succeeds, so the run cannot clean up after itself."""
    flags = "--keep-versions", "1", "--formula", "click ~ (1 | site)"
    for day in (4, 5):
        shop.retrain(day, *flags)
    old, outcomes = served(shop), []
    shutil.copytree(shop.registry, tmp_path / "before")
    for allowed in count():
        shutil.rmtree(shop.registry)
        shutil.copytree(tmp_path / "before", shop.registry)
        steps = count()
        with monkeypatch.context() as patch:
            for owner, name in [(LocalFrame, "write"), *((LocalStore, name) for name in WRITES)]:
                patch.setattr(owner, name, failing(getattr(owner, name), steps, allowed))
            shop.mlh(*shop.words(6, *flags))
        meanwhile = served(shop)
        shop.retrain(6, *flags)
        assert meanwhile in (old, served(shop)) and served(shop) != old
        assert shop.statuses() == ["previous", "current"]
        outcomes.append(meanwhile == old)
        if next(steps) <= allowed:
            break
    assert outcomes.count(True) > 10 and outcomes == sorted(outcomes, reverse=True)
    assert len(folders(shop)) == 2


def failing(write, steps, allowed):
    def attempt(*arguments, **options):
        if next(steps) >= allowed:
            raise OSError("the disk is gone")
        return write(*arguments, **options)

    return attempt


def test_a_killed_run_leaves_nothing_to_clean_up(shop):
    shop.retrain(4)
    old = served(shop)
    run = subprocess.run([sys.executable, "-c", KILLED_AT_THE_COMMIT, *shop.words(5)], check=False)
    assert run.returncode == -signal.SIGKILL
    assert served(shop) == old and len(folders(shop)) == 2
    shop.retrain(5)
    assert served(shop) != old and len(folders(shop)) == 2


@pytest.mark.parametrize("content", ["", '{"format": "mlh-spark reg'])
def test_half_an_entry_is_passed_over(content, shop, monkeypatch):
    monkeypatch.setattr(registry, "PATIENCE", 0)
    shop.retrain(4)
    old = served(shop)
    (shop.registry / "registry-log" / "000002.json").write_text(content)
    assert served(shop) == old
    assert shop.retrain(5)["version"].startswith("000003")
    assert shop.statuses() == ["previous", "current"]


def test_two_processes_that_commit_at_once_make_one_version(shop, tmp_path):
    (tmp_path / "arrived").mkdir()
    command = [sys.executable, "-c", MEETING_AT_THE_COMMIT, tmp_path / "arrived"]
    command += shop.words(4, "--json")
    runs = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    try:
        results = [json.loads(run.communicate(timeout=300)[0]) for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert [run.returncode for run in runs] == [0, 0]
    assert sorted(result["changed"] for result in results) == [False, True]
    assert {result["version"] for result in results} == set(folders(shop))
    assert shop.statuses() == ["current"]


@pytest.mark.parametrize(("other", "status", "last"), [(5, 0, "current"), (7, 3, "refused")])
def test_an_overtaken_run_is_judged_again(other, status, last, shop, monkeypatch):
    shop.retrain(4)
    publish = Registry.publish

    def overtaken(*arguments):
        monkeypatch.undo()
        shop.retrain(other)
        return publish(*arguments)

    monkeypatch.setattr(Registry, "publish", overtaken)
    result = shop.retrain(6, expect=status)
    assert result["parent"] == folders(shop)[1]
    assert (shop.statuses()[-1], len(folders(shop))) == (last, 3)


def test_a_damaged_model_is_replaced_and_never_returned_to(shop):
    shop.retrain(4)
    next(shop.registry.glob("versions/*/model/nodes-*")).write_bytes(b"")
    assert "damaged" in shop.retrain(5)["warnings"][0]
    status, message = shop.mlh("rollback", shop.registry)
    assert status == 2 and "damaged" in message
    assert shop.statuses() == ["previous", "current"]


def test_versions_removed_by_hand_do_not_stop_the_next_run(shop):
    shutil.copytree(SAMPLE, shop.registry)
    shutil.rmtree(shop.registry / "versions")
    assert shop.retrain(6)["changed"]
    assert shop.statuses() == ["current"]


def test_fit_does_not_write_over_a_registry_or_a_version(shop):
    version, before = shop.retrain(4)["version"], shop.files()
    for out in (shop.registry, shop.registry / "versions" / version):
        words = "fit", "--config", shop.config, "--out", out, "--overwrite"
        assert shop.mlh(*words)[0] == 2
    assert shop.files() == before


def test_a_registry_of_format_1_is_still_read_and_written(shop):
    """The sample holds `shop`'s runs for 4 and 5 March, and a refused one for 20 March."""
    shutil.copytree(SAMPLE, shop.registry)
    assert shop.statuses() == ["previous", "current", "refused"]
    expected = json.loads(SAMPLE.with_suffix(".json").read_text())
    rows = pd.DataFrame([expected["row"]])
    scored = mlh.load(shop.registry).predict(rows)
    assert scored["prediction"][0] == pytest.approx(expected["prediction"], rel=1e-6)
    for day, status in ((4, 0), (5, 0), (20, 3)):
        assert not shop.retrain(day, expect=status)["changed"]
    assert "current" in shop.retrain(6)["metrics"]


def test_a_newer_record_is_not_taken_for_a_damaged_one(shop):
    shutil.copytree(SAMPLE, shop.registry)
    record = next(shop.registry.glob("versions/000002-*/version.json"))
    record.write_text('{"format_version": 2}')
    assert "upgrade mlh-spark" in shop.retrain(6, expect=2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"format_version": 2}, "upgrade mlh-spark"), ({"promoted": ["../other"]}, "damaged")],
)
def test_a_newer_or_damaged_log(change, cause, shop):
    shutil.copytree(SAMPLE, shop.registry)
    entry = shop.registry / "registry-log" / "000003.json"
    entry.write_text(json.dumps(json.loads(entry.read_text()) | change))
    for words in (["summary", shop.registry], shop.words(6)):
        status, message = shop.mlh(*words)
        assert status == 2 and cause in message


def test_a_record_that_was_emptied_is_passed_over(shop):
    first = shop.retrain(4)["version"]
    (shop.registry / "versions" / first / "version.json").write_text("{}")
    shop.retrain(5)
    assert shop.statuses() == ["current"]
