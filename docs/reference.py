"""This module makes the scenario reference from the schema."""

import inspect
import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ilacsim.scenarios import limits
from ilacsim.scenarios.model.radio import propagation
from ilacsim.scenarios.schema.keys import EVERY, FIELD, OF_TECHNOLOGIES, ONLY_FOR, Default, nested_model
from ilacsim.scenarios.schema.scenario import Scenario
from ilacsim.scenarios.schema.settings import TECHNOLOGY_NAMES

_INTRODUCTION = """\
# Scenario reference

<!-- Written from the schema by `make docs`. Edit the schema, not this page. -->

A scenario is a TOML file. A key's name ends in its unit, and an unknown key is an error. Messages count the entries of
a list from 1. The tables give the paper's defaults; a real place gets those of [the field profile](#the-field-profile).
x runs east, y north, and z up from the ground beneath. `ilacsim scenarios paper` prints a scenario to start from.

Two slips of unit are refused: a rate under 100 bit/s, which is taken for Mbit/s, and a power that is taken for dBm.
That is any power at or below 0, a user's from 10 W, and a UAV's from 20 W.

`--set KEY=VALUE` overrides a dotted key with a TOML value or a bare word:

| Example | Effect |
|---|---|
| `--set planner.method=df` | Sets one key |
| `--set users.u3.rate_bps=2e6` | Sets it in one entry of a list, by id or by number from 1 |
| `--set users.rate_bps=2e6` | Sets it in every entry |
| `--set fleet.size=` | Restores the default |
"""
_TECHNOLOGIES = """
## The technologies

`radio.technology` changes these defaults, in either profile.
A key that applies only to other technologies is refused.
"""
_FIELD_PROFILE = """
## The field profile

`profile = "field"` changes these defaults and nothing else: any key still wins, and `false` unsets a number.
A scenario gets this profile unasked if anything in it is placed in degrees or by a map, or if it has a terrain file or
any `people` other than the default 1; `[origin]` alone places nothing.
`profile = "paper"` keeps the paper's world there too.
The standards' values are second-hand; see [the field model](model.md#sources).
"""


def _names(technologies: tuple[str, ...]) -> str:
    return " and ".join(TECHNOLOGY_NAMES[technology] for technology in technologies)


def _table_of_defaults(defaults: tuple[Default, ...]) -> Iterator[str]:
    yield "\n| Key | Value | For | Source |\n|---|---|---|---|"
    for default in defaults:
        value = f"{default.value:g}" if isinstance(default.value, float) else json.dumps(default.value)
        scope = "All" if default.technologies == EVERY else _names(default.technologies)
        yield f"| `{default.table}.{default.name}` | `{value}` | {scope} | {default.source} |"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default is None:
        return "unset"
    return f"`{field.default:g}`" if isinstance(field.default, float) else f"`{json.dumps(field.default)}`"


def _section(title: str, path: str, model: type[BaseModel]) -> Iterator[str]:
    summary = str(inspect.getdoc(model)).partition("\n\nAttributes\n")[0]
    yield f"\n## {title}\n\n{summary}\n\n| Key | Default | Meaning |\n|---|---|---|"
    tables = {name: table for name, field in model.model_fields.items() if (table := nested_model(field.annotation))}
    for name, field in model.model_fields.items():
        if name not in tables:
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            listed = f" The choices are {', '.join(f'`{choice}`' for choice in choices)}." if len(choices) > 1 else ""
            owners = ONLY_FOR.get((path.rstrip("."), name))
            only = f" It applies only to {_names(owners)}." if owners else ""
            yield f"| `{name}` | {_default(field)} | {field.description}{listed}{only} |"
    for name, table in tables.items():
        is_list = "tuple" in str(model.model_fields[name].annotation)
        yield from _section(f"`[[{path}{name}]]`" if is_list else f"`[{path}{name}]`", f"{path}{name}.", table)


def scenario_page() -> str:
    """Return the whole page."""
    lines = [_INTRODUCTION.rstrip(), *_section("Top level", "", Scenario)]
    lines += [_TECHNOLOGIES.rstrip(), *_table_of_defaults(OF_TECHNOLOGIES)]
    lines += [_FIELD_PROFILE.rstrip(), *_table_of_defaults(FIELD)]
    lines += [
        "\n## Environments\n\n| Preset | `los_a` | `los_b` | `los_attenuation` | `nlos_attenuation` |",
        "|---" * 5 + "|",
    ]
    for name, preset in propagation.ENVIRONMENTS.items():
        lines.append(f"| `{name}` | " + " | ".join(f"{value:.4g}" for value in asdict(preset).values()) + " |")
    lines += [
        "\n## Limits\n\nInput past these is refused before anything is allocated for it.\n\n| Of | At most |",
        "|---|---|",
    ]
    lines += [
        f"| {limit.what} | {limit.most:,} |" for limit in vars(limits).values() if isinstance(limit, limits.Limit)
    ]
    return "\n".join(lines) + "\n"
