"""This script writes the manual's references from the schema and the docstrings: `python -m docs.generate`.

A docstring anywhere in the source describes a stored file in a section whose title is `KIND/FILE`, or `KIND/FILE: KEY`
for what lies under one key of a JSON file. A section with the title `KIND/` lists the files of that kind of result.
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel

import ilacsim
from docs.reference import scenario_page

DOCS = Path(__file__).parent
API_INTRODUCTION = """\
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
COLUMNS_INTRODUCTION = """\
# Output reference

<!-- Written from the docstrings by `make docs`. Edit those, not this page. -->

This page describes every file, column, key and statistic of a result. [Results and exports](outputs.md) has the rules
that they share. A name ends in its unit. Latitudes and longitudes are given where the scenario lies on the Earth, and
elevations where it has terrain.
"""
KINDS = {"run": "A run", "plan": "A plan", "campaign": "A campaign", "stress": "A stress test", "export": "An export"}


def inline(text: str) -> str:
    """Return some lines of reStructuredText as one of Markdown."""
    return " ".join(text.replace("``", "`").split())


def sections_of(docstring: str) -> tuple[str, dict[str, str]]:
    """Return a docstring's summary, and its numpydoc sections by title."""
    summary, *parts = re.split(r"(?m)^(\w.*)\n-{3,}\n", docstring)
    return summary.strip(), dict(zip(parts[::2], parts[1::2], strict=True))


def entries_of(body: str) -> list[list[str]]:
    """Return the entries of a section. Each is a line, with its meaning indented beneath."""
    return [[inline(part) for part in entry] for entry in re.findall(r"(?m)^(\S.*)\n?((?: .*\n?|\n)*)", body)]


def section(title: str, body: str) -> str:
    """Return a numpydoc section as Markdown."""
    entries = entries_of(body)
    if title in TABLES:
        rows = [f"| {TABLES[title]} | Type | Meaning |", "|---|---|---|"]
        for head, meaning in entries:
            names, _, kind = head.partition(" : ")
            cells = f"`{names}`".replace(", ", "`, `"), kind, meaning
            rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        return "\n".join(rows)
    if title in ("Returns", "Raises"):
        return f"**{title}** " + " ".join(f"{head}. {meaning}".strip() for head, meaning in entries)
    if title == "Notes":
        return "**Notes**\n\n" + body.strip().replace("``", "`")
    return f"**{title}** {inline(body)}"


def described(thing: Any) -> Iterator[str]:
    """Yield the paragraphs of a docstring."""
    summary, sections = sections_of(inspect.getdoc(thing) or "")
    yield summary.replace("``", "`")
    yield from map(section, sections, sections.values())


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


def api_page() -> str:
    """Return the API reference, with the functions first."""
    names = sorted(ilacsim.__all__, key=lambda name: (name[0].isupper(), name))
    links = [f"[`{name}`](#{'class-' if name[0].isupper() else ''}{name.lower()})" for name in names]
    entries = (paragraph for name in names for paragraph in entry(name, getattr(ilacsim, name)))
    return "\n\n".join([API_INTRODUCTION.rstrip(), ", ".join(links), *entries]) + "\n"


def record_sections(title: str, record: type) -> Iterator[tuple[str, str]]:
    """Yield the Attributes of a stored class as a section with this title, and then those of the models in it."""
    summary, sections = sections_of(inspect.getdoc(record) or "")
    yield title, summary.partition("\n\n")[0] + "\n\n" + sections["Attributes"]
    for name, field in getattr(record, "model_fields", {}).items():
        for kind in get_args(field.annotation):
            if inspect.isclass(kind) and issubclass(kind, BaseModel):
                yield from record_sections(f"{title}{'.' if ':' in title else ': '}{name}", kind)


def stored_sections() -> dict[str, str]:
    """Return the description of everything that a result stores, by title."""
    found = dict(record_sections("plan/plan.json", ilacsim.Plan))
    found.update(record_sections("run/summary.json: checks", ilacsim.Check))
    for path in [*DOCS.parent.glob("sim/**/*.py"), *DOCS.parent.glob("analysis/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                _, sections = sections_of(ast.get_docstring(node) or "")
                found.update((title, body) for title, body in sections.items() if "/" in title)
    return dict(sorted(found.items()))


def stored_table(body: str) -> Iterator[str]:
    """Yield a section's introduction, if it has one, and its entries as a table."""
    introduction, _, entries = body.strip().rpartition("\n\n")
    rows = ["| Name | Meaning |", "|---|---|"]
    for head, meaning in entries_of(entries):
        names = ", ".join(f"`{name}`" for name in head.partition(" : ")[0].split(", "))
        rows.append(f"| {names} | {meaning} |")
    yield from filter(None, [inline(introduction), "\n".join(rows)])


def columns_page() -> str:
    """Return the output reference."""
    paragraphs, sections = [COLUMNS_INTRODUCTION.rstrip()], stored_sections()
    for kind, heading in KINDS.items():
        paragraphs.append(f"## {heading}")
        for title in (title for title in sections if title.startswith(f"{kind}/")):
            if name := title.partition("/")[2]:
                paragraphs.append(f"{'####' if ':' in name else '###'} {name}")
            paragraphs += stored_table(sections[title])
    return "\n\n".join(paragraphs) + "\n"


PAGES = {"scenario.md": scenario_page, "api.md": api_page, "columns.md": columns_page}

if __name__ == "__main__":
    for file_name, page in PAGES.items():
        (DOCS / file_name).write_text(page(), encoding="utf-8")
