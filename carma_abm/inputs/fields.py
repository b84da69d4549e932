"""The kinds of value that settings files hold, and plain-language errors about them."""

import math
import typing
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, TypeGuard, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_serializer

from carma_abm import limits
from carma_abm.errors import InputError, suggest
from carma_abm.inputs.clock import to_minutes
from carma_abm.inputs.code.loader import class_name

M = TypeVar("M", bound=BaseModel)


def plain(value: Any) -> Any:
    """`value` with, wherever they are in it, NumPy's numbers and arrays as Python's, and classes by name."""
    if isinstance(value, type):
        return class_name(value)
    if isinstance(value, np.floating):
        return float(str(value))  # a 32-bit 0.2 stays 0.2
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return list(map(plain, value)) if value.ndim else plain(value[()])
    if type(value) is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def whole(value: Any, key: str, least: int, most: float = math.inf) -> int:
    """For an argument that no `Section` checks."""
    value = plain(value)
    if not is_number(value) or not least <= value <= most or value % 1 != 0:
        span = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{key}: use a whole number{',' * (most == math.inf)} {span}; got {value!r:.60}")
    return int(value)


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"needs a number, not {str(value).lower()}")
    return float(value) if isinstance(value, float) else value


def _cap(value: object) -> object:
    if value is None or (isinstance(value, str) and value.strip().lower() == "none"):
        return None
    if isinstance(value, str) and not value.strip().isdecimal():
        raise ValueError(f'{value!r} is not a cap; write a whole number or "none"')
    return value


def none_or(value: object) -> object:
    return None if isinstance(value, str) and value.strip().lower() == "none" else value


def keyword(value: object) -> object:
    """A named choice, however it is capitalised."""
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0, le=1e9)]
NotNegative = Annotated[Number, Field(ge=0, le=1e9)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Minutes = Annotated[Number, Field(ge=-10_000, le=10_000), BeforeValidator(to_minutes)]
WindowEnd = Annotated[Number, Field(ge=-1e7, le=1e7), BeforeValidator(to_minutes)]  # room for any that is chosen
Cap = Annotated[Annotated[Whole, Field(ge=1, le=limits.CAP)] | None, BeforeValidator(_cap)]


class Section(BaseModel):
    """An immutable table of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    optional_keys: ClassVar[tuple[str, ...]] = ()  # not written out while they have their defaults

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, write: Any) -> Any:
        unused = [key for key in self.optional_keys if getattr(self, key) == type(self).model_fields[key].default]
        return {key: value for key, value in write(self).items() if key not in unused}


def section_in(annotation: Any) -> type[BaseModel] | None:
    """The table, if any, that a field holds one or several of."""
    if typing.get_origin(annotation) is None:
        return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None
    return next(filter(None, map(section_in, typing.get_args(annotation))), None)


def _unknown_key(root: type[BaseModel], place: Sequence[str | int]) -> str:
    table = root
    for step in place[:-1]:
        if isinstance(step, str):
            table = section_in(table.model_fields[step].annotation) or table
    key = str(place[-1])
    if table is not root and key in root.model_fields:
        return "this key belongs at the top of the file, above every [table]; move it there"
    for name, field in root.model_fields.items():
        home = section_in(field.annotation)
        if home is not None and key in home.model_fields:
            return f"unknown key here; move it to [{name}]"
    return f"unknown key; {suggest(key, table.model_fields)}"


def _problem(root: type[BaseModel], error: Any) -> str:
    key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in error["loc"]).lstrip(".")
    got = repr(error["input"])[:60]
    if error["type"] == "extra_forbidden":
        text = _unknown_key(root, error["loc"])
    elif error["type"] == "value_error":
        text = str(error["ctx"]["error"])
    elif error["type"] == "missing":
        text = "is missing; add it"
    elif error["type"] == "tuple_type":
        text = f"should be a list such as [1, 2] or, for tables, written [[{key}]]; got {got}"
    elif error["type"] == "model_type":
        text = f"should be a table, written [{key}]; got {got}"
    else:
        text = f"{error['msg'].removeprefix('Input ').replace('Tuple', 'the list')}; got {got}"
    return f"{key}: {text}" if key else text


def explain(root: type[BaseModel], error: ValidationError) -> InputError:
    """The first few problems, one a line, each with its key."""
    errors = error.errors()
    # A list whose only item is wrong is also reported as too short, which would mislead.
    causes = [e for e in errors if e["type"] != "too_short"] or errors
    return InputError("\n".join(_problem(root, e) for e in causes[:5]))


def validated(model: type[M], data: dict[str, Any]) -> M:
    try:
        return model.model_validate(plain(data))
    except ValidationError as error:
        raise explain(model, error) from None
