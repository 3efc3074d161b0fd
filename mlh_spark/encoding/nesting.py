"""Put a formula's groupings in order from the top down, asking the data where it must."""

from functools import cache, cmp_to_key, partial
from itertools import pairwise

import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.errors import InputError
from mlh_spark.formula.parse import Grouping
from mlh_spark.formula.syntax import Name, render
from mlh_spark.io.options import Conventions


def nested_groupings(tally: Frame, encoding: Encoding) -> tuple[Grouping, ...]:
    """The groupings, each nested in the one before. Crossed ones are refused."""
    by_size = sorted(encoding.groupings, key=len)
    if all(set(upper) < set(lower) for upper, lower in pairwise(by_size)):
        return tuple(by_size)
    names = encoding.spec.parsed.grouping_columns
    schema = pa.schema([(f"key{place}", pa.string()) for place in range(len(names))])
    keys = tally.map(partial(_usable_keys, encoding, tally.conventions, schema), schema)
    paths = keys.tally(schema.names)

    @cache
    def groups(grouping: frozenset[str], known: frozenset[str]) -> int:
        """How many groups there are among the rows that have all the `known` columns."""
        columns = {name: schema.names[names.index(name)] for name in sorted(known)}
        chosen = paths.select(list(columns.values()))
        complete = chosen.map(pa.Table.drop_null, chosen.schema)
        if len(grouping) == len(names):
            return complete.count()  # the paths are distinct already
        return _distinct(complete, [columns[name] for name in sorted(grouping)])

    def within(lower: Grouping, upper: Grouping) -> bool:
        """Whether each group of `lower` lies in one group of `upper`."""
        own, both = frozenset(lower), frozenset(lower + upper)
        return own == both or groups(own, both) == groups(both, both)

    def compare(first: Grouping, second: Grouping) -> int:
        return 0 if within(first, second) else -1  # sorting only asks whether first < second

    try:
        ordered = sorted(by_size, key=cmp_to_key(compare))
        for upper, lower in pairwise(ordered):
            if not within(lower, upper):
                raise _crossed(*sorted((upper, lower), key=by_size.index))
    finally:
        paths.release()
    return tuple(ordered)


def _usable_keys(
    encoding: Encoding, conventions: Conventions, schema: pa.Schema, table: pa.Table
) -> pa.Table:
    reading = encoding.read(table, conventions)
    usable = to_arrow(reading.validator.usable)
    keys = [labels.array().filter(usable).cast(pa.string()) for labels in reading.keys.values()]
    return pa.Table.from_arrays(keys, schema=schema)


def _distinct(frame: Frame, names: list[str]) -> int:
    tally = frame.tally(names)
    try:
        return tally.count()
    finally:
        tally.release()


def _crossed(first: Grouping, second: Grouping) -> InputError:
    def spelled(names: Grouping) -> str:
        return ":".join(render(Name(name)) for name in names)

    a, b, rest = (
        spelled(first),
        spelled(second),
        spelled(tuple(n for n in second if n not in first)),
    )
    return InputError(
        f"{a!r} and {b!r} are crossed: each has groups that occur with several of the other's, "
        f"and only nested terms can be fitted. Use their pairs as a level, (1 | {a}:{rest}); for "
        "two hierarchies, the pyramid (1 | page1:ad1/page2:ad2); or, if the labels start again "
        f"under each parent, (1 | {a}/{rest})"
    )
