"""Rank candidates under spark-submit. The arguments are those of `mlh rank`."""

from mlh_spark.cli.main import run_job

if __name__ == "__main__":
    run_job("rank")
