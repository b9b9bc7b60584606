"""This script writes api.md from the docstrings of the public names: `python docs/generate.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import ilacsim

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """\
# API reference

<!-- Written from the docstrings by `make docs`. Edit those, not this page. -->

These are all the public names of `ilacsim`. [Python, and your own code](python.md) and [the gallery](gallery.md) show
them at work.
"""
MEMBERS = {
    "Plan": ("uav_m", "uavs_frame", "users_frame", "unserved_frame", "to_json"),
    "Validation": ("passed", "failed", "check", "checks_frame", "users_frame"),
    "Stress": ("plan", "table"),
    "Campaign": ("statistics", "differences"),
    "Network": ("fly", "land"),
}
"""These members are public, beside those under a class's Attributes. The others are ilacsim's own."""
TABLES = {"Parameters": "Parameter", "Attributes": "Attribute"}


def inline(text: str) -> str:
    """Return some lines of reStructuredText as one of Markdown."""
    return " ".join(text.replace("``", "`").split())


def section(title: str, body: str) -> str:
    """Return a numpydoc section. Each of its entries is a line, with its meaning indented beneath."""
    entries = [[inline(part) for part in entry] for entry in re.findall(r"(?m)^(\S.*)\n?((?: .*\n?|\n)*)", body)]
    if title in TABLES:
        rows = [f"| {TABLES[title]} | Type | Meaning |", "|---|---|---|"]
        for head, meaning in entries:
            names, _, kind = head.partition(" : ")
            cells = f"`{names}`".replace(", ", "`, `"), kind, meaning
            rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        return "\n".join(rows)
    if title in ("Returns", "Raises"):
        return f"**{title}** " + " ".join(f"{head}. {meaning}".strip() for head, meaning in entries)
    return f"**{title}** {inline(body)}"


def described(thing: Any) -> Iterator[str]:
    """Yield the paragraphs of a docstring."""
    summary, *sections = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "")
    yield summary.strip().replace("``", "`")
    yield from map(section, sections[::2], sections[1::2])


def signature(name: str, function: Any) -> str:
    """Return a call with its defaults, and without the annotations, which the docstring gives in words."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    call = re.sub(r"<(\S+\.)?(\w+) object at \w+>", r"\2()", f"{name}{inspect.Signature(bare)}")
    return textwrap.indent(textwrap.fill(call, 110, subsequent_indent=" " * 4), " " * 4)


def entry(name: str, thing: Any) -> Iterator[str]:
    """Yield the paragraphs for a public name."""
    yield f"## class {name}" if inspect.isclass(thing) else f"## {name}\n\n{signature(name, thing)}"
    yield from described(thing)
    for member in MEMBERS.get(name, ()):
        value = inspect.getattr_static(thing, member)
        if isinstance(value, property | cached_property):
            yield f"`{member}`: {inline(inspect.getdoc(value) or '')}"
        else:
            yield signature(f"{name}.{member}", value)
            yield from described(value)


def reference() -> str:
    """Return the whole page, with the functions first."""
    names = sorted(ilacsim.__all__, key=lambda name: (name[0].isupper(), name))
    links = [f"[`{name}`](#{'class-' if name[0].isupper() else ''}{name.lower()})" for name in names]
    entries = (paragraph for name in names for paragraph in entry(name, getattr(ilacsim, name)))
    return "\n\n".join([INTRODUCTION.rstrip(), ", ".join(links), *entries]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
