"""Dotted keys, as in `--set karma.cap=20` and a study's [vary] table."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from carma_abm.errors import InputError, suggest
from carma_abm.files.text import parse_toml
from carma_abm.inputs.fields import keyword, plain, section_in
from carma_abm.scenario.sections import RULE_KEYS

_ALTERNATIVES = {  # setting a key removes those that say the same in another way
    "probabilities": ("transition",),
    "transition": ("probabilities",),
    "capacity_spread": ("capacity_factors", "capacity_chances"),
    "capacity_factors": ("capacity_spread",),
}


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, such as karma.cap=20")
    try:
        return key.strip(), parse_toml(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()


def checked_changes(changes: Any) -> dict[str, Any]:
    if not isinstance(changes or {}, Mapping) or not all(isinstance(key, str) for key in changes or {}):
        raise InputError(f'changes: needs a dict, such as {{"karma.cap": 20}}; got {changes!r:.60}')
    return dict(plain(dict(changes or {})))


def _chosen(tables: list[dict[str, Any]], which: str, key: str) -> list[dict[str, Any]]:
    """The tables of a list that a name, a group, a position or `*` picks."""
    if which in ("", "*"):
        return tables
    named = [table for table in tables if which in (table.get("name", "all"), table.get("group"))]
    if named:
        return named
    if which.isdecimal() and int(which) < len(tables):
        return [tables[int(which)]]
    names = [str(table.get("group", table.get("name", index))) for index, table in enumerate(tables)]
    raise InputError(f"{key}: there is no {which!r}; {suggest(which, dict.fromkeys([*names, '*']))}")


def _set_in_table(table: dict[str, Any], name: str, value: Any) -> None:
    table[name] = value
    for other in _ALTERNATIVES.get(name, ()):
        table.pop(other, None)
    if name == "rule":
        for rule, keys in RULE_KEYS.items():
            for stale in keys if rule != keyword(value) else ():
                table.pop(stale, None)


def _parts(key: str) -> tuple[str, str]:
    head, _, rest = re.sub(r"^(\w+)\[(.*)\]", r"\1.\2", key).partition(".")
    return ("types", "*.behaviour") if key == "behaviour" else (head, rest)


def _set(keys: dict[str, Any], key: str, value: Any, root: type[BaseModel]) -> None:
    head, rest = _parts(key)
    if head not in root.model_fields:
        sections = {name: section_in(field.annotation) for name, field in root.model_fields.items()}
        nested = [f"{name}.{leaf}" for name, s in sections.items() if s for leaf in s.model_fields]
        same_leaf = [known for known in nested if known.endswith(f".{key}")]
        raise InputError(
            f"{key}: unknown key; {suggest([*same_leaf, key][0], [*sections, *nested, 'population', 'survey'])}"
        )
    if not rest:
        keys[head] = value
        return
    which, _, name = rest.rpartition(".")
    if head == "types" and which.rpartition(".")[2] == "penalties" and isinstance(keys.get(head, []), list):
        for table in _chosen(keys.setdefault(head, [{}]), which.rpartition(".")[0], key):
            table["penalties"] = (stated if isinstance(stated := table.get("penalties"), dict) else {}) | {name: value}
        return
    if isinstance(root.model_fields[head].default, tuple):
        tables = keys.setdefault(head, [{}])
    else:
        tables = [keys.setdefault(head, {})]
        which = ""
        name = rest
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise InputError(f"{key}: the scenario has no table {head!r} to set {name!r} in; check the key")
    chosen = _chosen(tables, which, key)
    for table in chosen:
        _set_in_table(table, name, value)


def _rebalance(types: list[dict[str, Any]], fixed: set[int]) -> None:
    """Scale the shares that were not set, so that all still sum to 1."""
    if not all(type(table.get("share")) is not bool and isinstance(table.get("share"), int | float) for table in types):
        return
    others = [table for table in types if id(table) not in fixed]
    left = 1 - sum(table["share"] for table in types if id(table) in fixed)
    held = sum(table["share"] for table in others)
    for table in others if held > 0 and left >= 0 else ():
        table["share"] = min(1.0, table["share"] * left / held)


def apply_overrides(keys: dict[str, Any], changes: Mapping[str, Any], root: type[BaseModel]) -> dict[str, Any]:
    """A copy of a scenario's keys with `changes` made. Values are checked later, with the rest."""
    if changes.get("road.capacity_spread") and changes.keys() & {"road.capacity_factors", "road.capacity_chances"}:
        raise InputError("set either road.capacity_spread, or road.capacity_factors with their chances; not both")
    keys = copy.deepcopy(keys)
    for key, value in changes.items():
        _set(keys, key, copy.deepcopy(plain(value)), root)
    picks = [match for key in changes if (match := re.fullmatch(r"types[.\[](.+?)\]?\.share", key))]
    if picks:
        _rebalance(keys["types"], {id(t) for m in picks for t in _chosen(keys["types"], m[1], m[0])})
    return keys


def value_of(keys: Mapping[str, Any], key: str) -> Any:
    """What a dotted key has in a scenario's keys: a list where the types differ, and ... where it is not there."""
    head, rest = _parts(key)
    if isinstance(found := keys.get(head, ...), list) and rest:
        which, _, name = rest.rpartition(".")
        of_penalties = which.rpartition(".")[2] == "penalties"
        try:
            tables = _chosen(found, which.rpartition(".")[0] if of_penalties else which, key)
        except InputError:
            return ...
        values = [
            ((t["penalties"] or {}).get(name) or keys["penalties"][name]) if of_penalties else t.get(name, ...)
            for t in tables
        ]
        return values[0] if all(value == values[0] for value in values) and values else values or ...
    for name in rest.split(".") if rest else ():
        found = found.get(name, ...) if isinstance(found, dict) else ...
    return found
