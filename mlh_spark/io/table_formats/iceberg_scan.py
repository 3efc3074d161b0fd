"""The live files of one version of an Iceberg table, as the `pyiceberg` library plans a scan."""

import io
from datetime import date, timedelta
from typing import Any, NoReturn

from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import FileFormat
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import StaticTable
from pyiceberg.types import DateType, IntegerType, LongType, StringType

from mlh_spark.arrays.arrow import plain_type
from mlh_spark.errors import InputError, StorageError
from mlh_spark.io.outages import raise_if_outage
from mlh_spark.io.store import Store
from mlh_spark.io.table_formats.snapshot import (
    LiveFile,
    LiveTable,
    PartitionValues,
    TableColumn,
    TableSnapshot,
    locate,
    unresolved,
)

_PER_DAY = {"day": 1, "hour": 24}  # the transforms of a time that tell its day


def scan(store: Store, root: str, metadata_path: str, kind: str) -> LiveTable:
    """`kind` is how errors speak of the table."""
    try:
        metadata = FromInputFile.table_metadata(_StoredFile(store, metadata_path))
        files = _TableFiles(store, root, metadata.location)
        table = StaticTable(("mlh", "table"), metadata, metadata_path, files, NoopCatalog("mlh"))
        tasks = list(table.scan().plan_files())
    except (InputError, StorageError, PermissionError):
        raise
    except Exception as error:  # the library has no error class of its own for a damaged file
        raise_if_outage(error, root)
        cause = " ".join(str(error).split())[:300]
        raise unresolved(root, kind, f"pyiceberg cannot plan a scan of it ({cause})") from None

    if any(task.delete_files for task in tasks):
        raise unresolved(root, kind, "delete files mark some of its rows as deleted")
    if any(task.file.file_format != FileFormat.PARQUET for task in tasks):
        raise unresolved(root, kind, "some of its files are not Parquet")
    if any(field.initial_default is not None for field in table.schema().fields):
        raise unresolved(root, kind, "a column has a default value for older files")
    live = [
        LiveFile(
            *files.locate(task.file.file_path),
            task.file.file_size_in_bytes,
            1,
            _partition_values(table, task.file),
        )
        for task in tasks
    ]
    snapshot = str(metadata.current_snapshot_id)
    return LiveTable(TableSnapshot("iceberg", root, snapshot, _columns(table), True), live)


def _columns(table: StaticTable) -> list[TableColumn]:
    mapped = {field.field_id: tuple(field.names) for field in table.name_mapping() or ()}
    return [
        TableColumn(own.name, plain_type(arrow.type), own.field_id, mapped.get(own.field_id, ()))
        for own, arrow in zip(table.schema().fields, schema_to_pyarrow(table.schema()), strict=True)
    ]


def _partition_values(table: StaticTable, file: Any) -> PartitionValues:
    """By column: its one value in the file, or the one day of its times."""
    columns = {column.field_id: column for column in table.schema().fields}
    values: dict[str, str | None] = {}
    for place, field in enumerate(table.specs()[file.spec_id].fields):
        value, transform = file.partition[place], field.transform
        if (column := columns.get(field.source_id)) is None:
            continue
        as_it_is = str(transform) == "identity"
        if as_it_is and isinstance(column.field_type, StringType | IntegerType | LongType):
            values[column.name] = None if value is None else str(value)
        elif str(transform) in _PER_DAY or (as_it_is and isinstance(column.field_type, DateType)):
            values[column.name] = _day(value, _PER_DAY.get(str(transform), 1))
    return tuple(values.items())


def _day(value: int | date | None, per_day: int) -> str | None:
    if isinstance(value, int):
        value = date(1970, 1, 1) + timedelta(value // per_day)
    return None if value is None else str(value)


class _StoredFile(InputFile):
    def __init__(self, store: Store, path: str) -> None:
        super().__init__(path)
        self._store = store

    def __len__(self) -> int:
        return self._store.size(self.location)

    def exists(self) -> bool:
        return self._store.exists(self.location)

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(self._store.read_bytes(self.location))


class _TableFiles(FileIO):
    """Reads through our store, so the library needs no credentials of its own."""

    def __init__(self, store: Store, root: str, location: str) -> None:
        super().__init__()
        self._store, self._root, self._location = store, root, location.rstrip("/") + "/"

    def locate(self, logged: str) -> tuple[tuple[str, ...], str]:
        """The log has full URIs, and the folder may have been copied or mounted since."""
        return locate(self._store, self._root, logged.removeprefix(self._location))

    def new_input(self, location: str) -> InputFile:
        return _StoredFile(self._store, self.locate(location)[1])

    def new_output(self, location: str) -> NoReturn:
        raise PermissionError(f"{location} is only read")

    def delete(self, location: Any) -> NoReturn:
        raise PermissionError(f"{location} is only read")
