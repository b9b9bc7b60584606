"""This module turns pydantic's findings into errors that name the key and say what to do."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from scenarios.errors import InputError, did_you_mean

Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], data: Any, where: str | Callable[[], str]) -> Model:
    """Build a model, or raise an InputError for its first problem."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also makes the right one missing; the spelling is the cause.
    problem = next((found for found in problems if found["type"] == "extra_forbidden"), problems[0])
    owner, path = _locate(model, data, problem["loc"])
    cause, suggestion = _explain(problem, owner)
    if len(problems) > 1:
        suggestion += f" ({len(problems) - 1} more found after this one.)"
    source = where if isinstance(where, str) else where()
    raise InputError(f"{source}: {path}" if path else source, cause, suggestion)


def nested_model(annotation: Any) -> type[BaseModel] | None:
    """Return the table type inside an annotation such as `tuple[User, ...] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(nested_model, get_args(annotation))), None)


def _locate(model: type[BaseModel], data: Any, location: Sequence[int | str]) -> tuple[type[BaseModel], str]:
    """Return the table that holds the faulty key, and the key's path with entries counted from 1."""
    path = ""
    for depth, step in enumerate(location):
        try:
            data = data[step]
        except (KeyError, IndexError, TypeError):
            data = None
        if isinstance(step, int):
            named = isinstance(data, Mapping) and "id" in data
            path += f"[{step + 1}]" + (f" (id {str(data['id'])[:40]!r})" if named else "")
            continue
        path += f".{step}" if path else step
        if step in model.model_fields and depth + 1 < len(location):
            model = nested_model(model.model_fields[step].annotation) or model
    return model, path


def _explain(problem: Mapping[str, Any], owner: type[BaseModel]) -> tuple[str, str]:
    name = next((step for step in reversed(problem["loc"]) if isinstance(step, str)), "")
    value, kind = problem["input"], problem["type"]
    if kind == "extra_forbidden":
        return "unknown key", _suggest_key(name, owner)
    field = owner.model_fields.get(name)
    meaning = f"{name}: {field.description}" if field and field.description else "Correct this value, or remove it."
    if kind == "missing":
        return "is missing", meaning
    shown = "" if isinstance(value, Mapping) else f" (found {repr(value)[:60]})"
    if kind == "value_error":
        cause, _, advice = str(problem["ctx"]["error"]).partition("; ")
        return cause + shown, advice[0].upper() + advice[1:] + "." if advice else meaning
    if kind == "string_pattern_mismatch":
        return f"is not a bit string of a length that TS 37.355 allows{shown}", meaning
    if name == "lat_deg" and isinstance(value, int | float) and 90 < abs(value) <= 180:
        meaning = "Latitude and longitude look swapped."
    wording = problem["msg"].removeprefix("Input ").replace("valid tuple", "list in [brackets]")
    return wording.replace("Tuple", "the list").replace("valid dictionary", "table") + shown, meaning


def _suggest_key(name: str, owner: type[BaseModel]) -> str:
    for table, field in owner.model_fields.items():
        inner = nested_model(field.annotation)
        if inner and name in inner.model_fields:
            return f"It belongs in [{table}]."
    return did_you_mean(name, owner.model_fields)
