"""Formats that are not read, recognised by their first bytes so that the error can name them."""

import re

from mlh_spark.errors import InputError

_SAVE = "save it as CSV or Parquet, gzipped or not"

# The pattern of a file's start, what such a file is, and the function that reads it in Python.
_FORMATS = (
    (rb"PK\x03\x04.*opendocument", "an OpenDocument workbook", "pandas.read_excel"),
    (rb"PK\x03\x04.*(\[Content_Types]|xl/|docProps/)", "an Excel workbook", "pandas.read_excel"),
    (rb"PK\x03\x04", "a zip archive or an Excel workbook", None),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", "pandas.read_excel"),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", "a Stata file", "pandas.read_stata"),
    (rb"\$FL[23]@", "an SPSS file", "pandas.read_spss"),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", "pandas.read_sas"),
    (rb"(RDX[23]\n)?X\n\x00\x00\x00", "an R data file (RDS or RData)", None),
    (rb"(ARROW1|FEA1)\x00|\xff{4}..\x00\x00", "an Arrow or Feather file", "pandas.read_feather"),
    (rb"ORC[^\n]{0,16}[\x00-\x08]", "an ORC file", "spark.read.orc"),
    (rb"Obj\x01", "an Avro file", 'spark.read.format("avro")'),
    (rb"\x89HDF\r\n", "an HDF5 file", "pandas.read_hdf"),
    (rb"SQLite format 3\x00", "an SQLite database", "pandas.read_sql"),
    (rb"\x80[\x04\x05]\x95", "a Python pickle", None),
    (rb"\x93NUMPY", "a NumPy array", None),
    (rb"%PDF-\d", "a PDF document", None),
    (rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html[ >]))", "an HTML or XML page", None),
    (rb"BZh[1-9]1AY&SY", "compressed with bzip2", None),
    (rb"\xfd7zXZ", "compressed with xz", None),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", None),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", None),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", None),
    (rb"[^\n]{257}ustar[\x00 ]", "a tar archive", None),
)


def refuse_foreign_format(head: bytes, path: str) -> None:
    """Raise the error that names the format, if a file that starts with `head` is in one."""
    if head.startswith(b"PAR1"):
        return
    for pattern, kind, reader in _FORMATS:
        if re.match(pattern, head, re.DOTALL):
            in_python = f", or read it in Python with {reader} and pass the frame" if reader else ""
            raise InputError(f"{path} is {kind}; {_SAVE}{in_python}")
