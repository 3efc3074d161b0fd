"""Start replacing a model and scores in each folder, stop halfway, and wait to be killed."""

import sys
import threading
import traceback
from pathlib import Path

import mlh_spark as mlh
from mlh_spark.engines.sources import open_frame
from mlh_spark.engines.spark.hadoop import HadoopStore
from mlh_spark.engines.spark.session import get_session

model, signal_file, *folders = sys.argv[1:]
halfway = threading.Barrier(2 * len(folders) + 1, timeout=600)
write_bytes, rename = HadoopStore.write_bytes, HadoopStore.rename


def stop_here():
    halfway.wait()
    threading.Event().wait()


def write_all_but_the_description(store, path, content):
    if path.endswith("model.json"):
        stop_here()
    write_bytes(store, path, content)


def move_half_of_the_scores(store, source, target):
    if source.endswith("/scores") or "/scores/part-00001" in target:
        stop_here()
    rename(store, source, target)


def start(write, path):
    def run():
        try:
            write(path, overwrite=True)
        except Exception:
            traceback.print_exc()
        halfway.abort()

    threading.Thread(target=run, daemon=True).start()


HadoopStore.write_bytes, HadoopStore.rename = write_all_but_the_description, move_half_of_the_scores
scores = open_frame(get_session("local[2]").range(100, 110, 1, 2))
for folder in folders:
    start(mlh.load(model).save, f"{folder}/model")
    start(scores.write, f"{folder}/scores")
halfway.wait()
Path(signal_file).touch()
threading.Event().wait()
