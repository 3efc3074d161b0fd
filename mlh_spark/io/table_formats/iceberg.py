"""Which version of an Iceberg table a folder stands for. `iceberg_scan.py` reads that version."""

import logging
import re
from collections.abc import Sequence

from mlh_spark.io.store import Entry, Store
from mlh_spark.io.table_formats.snapshot import LiveTable, missing_extra, unresolved

log = logging.getLogger(__name__)

LOG = "metadata"
KIND = "an Iceberg table"
_METADATA = re.compile(r"(?:v(\d+)|(\d+)-[0-9a-f-]{36})(?:\.gz)?\.metadata\.json(?:\.gz)?")


def is_metadata(name: str) -> bool:
    """Whether this is the name of a file that describes one version of a table."""
    return bool(_METADATA.fullmatch(name))


def read_table(store: Store, root: str, entries: Sequence[Entry]) -> LiveTable:
    """The version with the highest number. Only a catalog can confirm that it is current."""
    numbered = [
        (int(match[1] or match[2]), entry)
        for entry in entries
        if (match := _METADATA.fullmatch(entry.name))
    ]
    number, latest = max(numbered)
    numbers = [each for each, _ in numbered]
    # Two first versions mean that a table was dropped, and another made in its folder.
    if numbers.count(number) > 1 or numbers.count(0) > 1:
        raise unresolved(
            root,
            KIND,
            "several of its metadata files could be the current one (their own paths can be read)",
        )
    log.info("reading %s as of %s, its latest metadata file", root, latest.name)
    return read_version(store, root, latest.name)


def read_version(store: Store, root: str, name: str) -> LiveTable:
    """The version that one metadata file describes."""
    try:
        from mlh_spark.io.table_formats.iceberg_scan import scan
    except ImportError:
        raise missing_extra(root, KIND, "iceberg", "pyiceberg") from None
    return scan(store, root, store.join(root, LOG, name), KIND)
