"""What a user can say about their files, in place of a guess."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from mlh_spark.errors import InputError

FORMATS = ("parquet", "csv", "tsv", "jsonl")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


@dataclass(frozen=True)
class Conventions:
    """How the source spells its values, and what it says of columns beyond their plain types."""

    decimal: str = "."
    missing: tuple[str, ...] = ()  # labels that the user declared missing, in any column
    # The columns whose type is categorical, each with its declared order if it has one.
    categorical: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    duration_units: Mapping[str, str] = field(default_factory=dict, hash=False)  # in Parquet files
    # For text files, the columns whose first rows hold more than numbers; None for typed data.
    word_columns: frozenset[str] | None = None


@dataclass(frozen=True)
class ReadOptions:
    """How to read files, where the guesses are wrong. Each field left at None is guessed.

    Parameters
    ----------
    encoding : str, optional
        The encoding of text files, such as "cp1251".
    delimiter : str, optional
        The character between cells, or "tab".
    decimal : {".", ","}, optional
        The decimal mark.
    skip : int, optional
        The number of lines above the header.
    format : {"parquet", "csv", "tsv", "jsonl"}, optional
        The files' format.
    na : str, number, or sequence of them
        Labels or numbers that mean a missing value, in any column.

    Raises
    ------
    InputError
        If a value is not one of those.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int | None = None  # lines above the header
    format: str | None = None
    na: tuple[str, ...] = ()  # labels that mean a missing value

    def __post_init__(self) -> None:
        na: object = self.na
        labels = na if isinstance(na, Iterable) and not isinstance(na, str) else [na]
        object.__setattr__(self, "na", tuple(str(label) for label in labels if label is not None))
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise InputError(f"--encoding {self.encoding!r} is not a known encoding") from None
            name = codecs.lookup(self.encoding).name.removesuffix("-sig")
            object.__setattr__(self, "encoding", name)
        if self.delimiter is not None:
            mark = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
                raise InputError(f"--delimiter must be one character or 'tab', not {mark!r}")
            object.__setattr__(self, "delimiter", mark)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if self.skip is not None and self.skip < 0:
            raise InputError(f"--skip must be 0 or more, not {self.skip}")
        if self.format not in (None, *FORMATS):
            raise InputError(f"--format must be one of {', '.join(FORMATS)}, not {self.format!r}")
