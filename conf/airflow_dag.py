"""An example for Airflow 3: retrain every morning on the days up to yesterday.

On a cluster, the log's path in conf/retrain.toml must be a URI or a mount that the executors have.
"""

from datetime import UTC, datetime, timedelta

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG, CronDataIntervalTimetable

# A run that is started by hand may have no logical date. It then takes the day before its start.
AS_OF = "{{ (dag_run.logical_date or dag_run.run_after - macros.timedelta(days=1)) | ds }}"
SUBMIT = (
    "spark-submit --master yarn --load-spark-defaults --properties-file conf/cluster.properties "
    f"jobs/retrain.py --config conf/retrain.toml --as-of {AS_OF}"
)

with DAG(
    "retrain_click_model",
    # With this timetable the logical date of a morning's run is the day before.
    schedule=CronDataIntervalTimetable("30 5 * * *", timezone="UTC"),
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
