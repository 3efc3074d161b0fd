"""An example for Airflow 3: retrain every morning on the days up to yesterday."""

from datetime import UTC, datetime, timedelta

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

SUBMIT = (
    "spark-submit --master yarn --properties-file conf/cluster.properties "
    "jobs/retrain.py --config conf/retrain.toml "
    "--as-of {{ macros.ds_add(dag_run.run_after | ds, -1) }}"
)

with DAG(
    "retrain_click_model",
    schedule="30 5 * * *",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,  # a day before the current model's would be refused
    max_active_runs=1,
):
    # Retries are safe. A refusal (status 3) fails the task until the late data has come.
    BashOperator(
        task_id="retrain",
        bash_command=SUBMIT,
        cwd="/opt/mlh",
        retries=3,
        retry_delay=timedelta(hours=1),
    )
