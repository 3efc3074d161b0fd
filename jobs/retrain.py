"""Retrain and publish a model under spark-submit. The arguments are those of `mlh retrain`."""

from mlh_spark.cli.main import run_job

if __name__ == "__main__":
    run_job("retrain")
