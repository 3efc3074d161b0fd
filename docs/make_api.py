"""Write docs/api.md from the docstrings of the public names. `make docs` runs this."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from mlh_spark import ReadOptions

PAGE = Path(__file__).with_name("api.md")
MODULES = ("mlh_spark", "mlh_spark.ml", "mlh_spark.sklearn")
FIRST = ("fit", "load", "Model", "compare", "shrink", "tables")
WIDTH = 100
INTRODUCTION = """\
# API reference

`make docs` writes this page from the docstrings, which `help` also shows. The examples run from the
repository's root. For the command line, see `mlh --help` and `mlh COMMAND --help`. The stages'
getters and setters follow [their params](pipelines.md#params)."""

SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
ENTRY = re.compile(r"^(\S.*)\n?((?: +.*\n?)*)", re.MULTILINE)
ACCESSOR = re.compile(r"[gs]et[A-Z]|optional$|set_\w+_request")  # of the estimators' params


def public_objects(module_name: str) -> Iterator[tuple[str, Any]]:
    """A module's public functions and classes, each class followed by its own members."""
    module = import_module(module_name)
    names = [name for name in FIRST if name in module.__all__]
    for name in dict.fromkeys([*names, *module.__all__]):
        value = getattr(module, name)
        yield name, value
        if inspect.isclass(value):
            yield from ((f"{name}.{key}", member) for key, member in _members(value).items())


def _members(cls: type) -> dict[str, Any]:
    owners = [owner for owner in cls.__mro__ if owner.__module__.startswith("mlh_spark")]
    names = [name for owner in owners for name in vars(owner) if not name.startswith("_")]
    members = {name: inspect.getattr_static(cls, name) for name in names}
    return {
        name: member if _is_property(member) else getattr(cls, name)
        for name, member in members.items()
        if _is_property(member) or inspect.isfunction(getattr(member, "__func__", member))
        if not ACCESSOR.match(name)
    }


def _is_property(value: Any) -> bool:
    return isinstance(value, property | cached_property)


def sections(value: Any) -> tuple[str, dict[str, str]]:
    """The opening text of a numpydoc docstring, and its sections by title."""
    opening, *rest = SECTION.split(inspect.getdoc(value) or "")
    return opening.strip(), dict(zip(rest[::2], map(str.strip, rest[1::2]), strict=True))


def parameters(value: Any) -> list[inspect.Parameter]:
    """What a caller can pass."""
    if _is_property(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    return [each for each in inspect.signature(value).parameters.values() if each.name != "self"]


def _call(name: str, value: Any) -> str:
    plain = [each.replace(annotation=each.empty) for each in parameters(value)]
    call = f"{name}{inspect.Signature(plain)}".replace(f"={ReadOptions()!r}", "=ReadOptions()")
    return textwrap.fill(call, WIDTH, subsequent_indent="    ")


def _section(title: str, text: str) -> str:
    if title == "Examples":
        return f"```pycon\n{text}\n```"
    if title == "Notes":
        return text
    items = []
    for heading, meaning in ENTRY.findall(text):
        name, _, kind = heading.partition(" : ")
        label = f"`{name}`" + (f" ({kind})" if kind else "")
        item = label + (f": {' '.join(meaning.split())}" if meaning else "")
        items.append(f"- {item}")
    return f"**{title}**\n\n" + "\n".join(items)


def _entry(name: str, value: Any) -> Iterator[str]:
    opening, parts = sections(value)
    yield f"{'####' if '.' in name else '###'} `{name}`"
    if inspect.isfunction(value) or "Parameters" in parts:
        yield f"```text\n{_call(name, value)}\n```"
    yield opening
    yield from (_section(title, text) for title, text in parts.items())


def page() -> str:
    """The whole page, in Markdown."""
    contents, body = ["| module | names |", "| --- | --- |"], []
    for module in MODULES:
        objects = dict(public_objects(module))
        links = [f"[`{name}`](#{name.lower()})" for name in objects if "." not in name]
        contents.append(f"| `{module}` | {', '.join(links)} |")
        body.append(f"## `{module}`")
        body += [part for name, value in objects.items() for part in _entry(name, value)]
    return "\n\n".join([INTRODUCTION, "\n".join(contents), *body]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
