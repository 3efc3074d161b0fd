"""Errors and warnings in the caller's own terms.

Every message is written once, with the command line's flags: "use --bad-rows drop". Where it is
shown, `worded` turns them into what that caller types: `bad_rows="drop"` in Python, and
`badRows="drop"` for the `pyspark.ml` estimator. `InputError` and `warn` do so by themselves.

The word after a flag counts as its value if it is quoted, a number or one of the flag's choices,
or if it ends its clause, as in "use --weights n". Text in quotes or backticks is never changed.
"""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

log = logging.getLogger("mlh_spark")

Caller = Literal["command", "python", "estimator"]
_caller: ContextVar[Caller] = ContextVar("caller", default="python")

_SWITCHES = {"overwrite", "force"}
_READ_OPTIONS = {"format", "encoding", "delimiter", "decimal", "skip", "na"}
_PARAMS = {
    "weights": "weightCol",
    "trials": "trialsCol",
    "precision": "precisionCol",
    "set": "heldValues",
}
# Flags of spark-submit and pip, and those of `mlh` that have no keyword.
_NO_KEYWORD = re.compile(
    r"archives|conf|config|deploy-mode|driver-.*|executor-.*|files|help|jars|json|packages"
    r"|properties-file|py-files|quiet|remote|upgrade"
)
_CHOICES = {
    "bad-rows": "fail|drop",
    "coarse": "keep|random|drop",
    "decimal": "[.,]",
    "engine": "auto|local|spark",
    "family": "binomial|gaussian|poisson|negbinomial|gamma",
    "master": r"\S+[:\[]\S+|local|yarn",
    "method": r"ep|reml|ml|kf(?:-[bc])?|map|[mp]ql\d|gibbs",
    "plan": "auto|driver|subtrees|levels",
    "solver": "auto|exact|iterative",
    "unseen": "fail|average|null",
}
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*"|`[^`]*`)(?!\w)"""
_CLAUSE_END = r"(?=[,;:.]?(?:\)|$)|[,;:.] | in place | instead\b)"
_FLAG = re.compile(rf"{_QUOTED}|(?<![^\s(])--(?P<flag>[a-z]+(?:-[a-z]+)*)(?![\w=/-])")
_KEYWORD = re.compile(
    rf"{_QUOTED}|(?<![^\s(])(?P<options>ReadOptions\()?(?!ref=)(?P<name>[a-z_]+)="
    r'(?:\[?"(?P<value>[^"]*)"\]?|True|\.\.\.|(?=[\s,;:.)]|$))(?(options)\))'
)


@contextmanager
def called_from(caller: Caller) -> Iterator[None]:
    """Word the messages of this block for a kind of caller."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


def present_caller() -> Caller:
    return _caller.get()


def worded(message: str, caller: Caller | None = None) -> str:
    """The message with its flags as the caller, by default the present one, would type them."""
    caller = caller or present_caller()
    if caller == "command" or "--" not in message:
        return message
    parts, done = [], 0
    for found in _FLAG.finditer(message):
        flag = found["flag"]
        if flag and found.start() >= done and not _NO_KEYWORD.fullmatch(flag):
            value = _value_after(flag, message[found.end() :])
            parts += [message[done : found.start()], _keyword(flag, value, caller)]
            done = found.end() + (len(value) + 1 if value else 0)
    return "".join([*parts, message[done:]])


def with_flags(message: str) -> str:
    """Undo `worded`, for an error that has come back from an executor as text."""

    def flag(found: re.Match[str]) -> str:
        if not found["name"]:
            return found[0]
        return " ".join(filter(None, ["--" + found["name"].replace("_", "-"), found["value"]]))

    return _KEYWORD.sub(flag, message)


def warn(warnings: Iterable[str]) -> None:
    """Log each distinct warning. Python prints it on standard error unless logging is set up."""
    for warning in dict.fromkeys(map(worded, warnings)):
        log.warning("%s", warning)


def _value_after(flag: str, rest: str) -> str:
    if flag in _SWITCHES:
        return ""
    kinds = [rf"{_QUOTED}", rf"{_NUMBER}(?![\w-])"]
    if flag in _CHOICES:
        kinds.append(rf"(?:{_CHOICES[flag]})(?![\w-])")
    else:
        kinds.append(rf"(?!--)[^\s(),;]+?{_CLAUSE_END}")
    found = re.match(f" ({'|'.join(kinds)})", rest)
    return found[1] if found else ""


def _keyword(flag: str, value: str, caller: Caller) -> str:
    name = flag.replace("-", "_")
    if flag in _SWITCHES:
        return f"{name}=True"
    if flag == "set" and "=" in value:
        column, _, setting = value.partition("=")
        keyword = _PARAMS[flag] if caller == "estimator" else flag
        return f"{keyword}=" + repr({column: setting or None})
    if value and not re.fullmatch(f"{_QUOTED}|{_NUMBER}|N", value):
        value = f'"{value}"'
    if flag in _READ_OPTIONS:
        value = value or "..."
        return f"ReadOptions({name}={f'[{value}]' if flag == 'na' and value != '...' else value})"
    if caller == "estimator":
        name = _PARAMS.get(flag) or re.sub("_(.)", lambda part: part[1].upper(), name)
    return f"{name}={value}"
