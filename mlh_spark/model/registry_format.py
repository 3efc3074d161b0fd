"""The two documents of a registry: an entry of its log, and a version's record.

A key that readers can do without is added without a new version, and stays out of the schema.
Any other change takes a new version, a migration, and a sample among the tests.
"""

from mlh_spark.io.documents import DocumentFormat, Keyed, Nullable

FORMAT = "mlh-spark registry"

LOG_ENTRY = DocumentFormat(
    version=1,
    schema={
        "format": {FORMAT},
        "time": str,
        "action": {"promote", "refuse", "rollback"},
        "version": str,  # the one that the action was on
        "versions": [str],  # all that are kept, oldest first
        "promoted": [str],  # those that were promoted and not rolled back
    },
    migrations={},
)

VERSION_RECORD = DocumentFormat(
    version=1,
    schema={
        "version": str,
        "created": str,
        "written_by": str,
        "decision": {"promoted", "refused"},
        "forced": bool,
        "reasons": [str],
        "warnings": [str],
        "parent": Nullable(str),  # the version that was current during the run
        "models": [{"candidate", "model"}],
        "metrics": Keyed({"rows": int, "loss": float, "rival_loss": float, "std_error": float}),
        "window": {
            "as_of": str,
            "first": str,
            "last_training": str,
            "last": str,
            "days": [{"date": str, "rows": int, "volume": float, "mean": Nullable(float)}],
        },
        "config": {  # by the keys of the configuration file
            "data": {"path": str, "date_column": str, "date_order": Nullable(str)},
            "model": {"formula": str, "family": str, "method": str},
            "retrain": {
                "window_days": int,
                "holdout_days": int,
                "half_life_days": Nullable(float),
                "skip_days": [str],
                "keep_versions": int,
            },
            "gate": Keyed(float),
        },
        "fingerprint": str,
    },
    migrations={},
)
