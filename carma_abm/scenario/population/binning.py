"""From rows to a bounded number of types, with a note of what that changed."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from carma_abm import limits
from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.labels import NON_ADOPTERS
from carma_abm.scenario.population.rows import Rows
from carma_abm.scenario.population.survey import PENALTIES, TRAITS
from carma_abm.scenario.sections import Penalties

PROBLEMS = 32  # distinct decision problems: the solver's time grows with these
TYPES = 256  # the engine's time grows with these

Traits = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class SurveyRows:
    """What is kept of a file's rows, so that results can be joined back to it."""

    columns: dict[str, Any]  # `row`, `id` and each trait, as they were read
    count: Floats
    types: list[str]
    type: Ints  # each row's, among `types`
    vot_scale: Floats  # each row's mean VOT over its type's
    time_title: str  # of the column that has the times
    remarks: tuple[str, ...] = ()  # those of the scenario's notes that ask for a look


Binned = tuple[list[dict[str, Any]], SurveyRows, list[str]]


def _distinct(*columns: Floats | Ints) -> Ints:
    """A number for each distinct combination of values, in sorted order."""
    label = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, code = np.unique(column, return_inverse=True)
        label = np.unique(label * len(values) + code, return_inverse=True)[1]
    return label


def _split(features: Floats, weight: Floats, first: Ints, bins: int) -> Ints:
    """From the `first` bins, keep halving, at its mean, the bin and feature with the largest weighted variance."""

    def measured(rows: Ints) -> tuple[float, Ints, Any]:
        values, weights = features[:, rows], weight[rows]
        centre = values @ weights / weights.sum()
        spread = (values - centre[:, None]) ** 2 @ weights * (np.ptp(values, axis=1) > 1e-9)
        return float(spread.max()), rows, values[spread.argmax()] > centre[spread.argmax()]

    parts = [measured(np.flatnonzero(first == start)) for start in range(first.max() + 1)]
    while len(parts) < bins and max(part[0] for part in parts) > 0:
        _, rows, upper = parts.pop(max(range(len(parts)), key=lambda index: parts[index][0]))
        parts += [measured(rows[~upper]), measured(rows[upper])]
    label = np.empty(len(weight), np.int64)
    for index, (_, rows, _) in enumerate(parts):
        label[rows] = index
    return label


def _means(values: Floats, label: Ints, weight: Floats) -> Floats:
    """Each row's value replaced by the mean of those with its label."""
    return (np.bincount(label, values * weight) / np.bincount(label, weight))[label]


def _on_grid(times: Floats, anchor: float, step: float) -> Floats:
    return anchor + step * np.round((times - anchor) / step)


def _features(traits: Traits, usual: Penalties, coarse: bool) -> Floats:
    """Scaled so that one unit of each moves a commuter's cost by about as much, whatever the unit of the penalties."""
    unit = usual.queue / Penalties().queue
    scaled: dict[str, Callable[[Floats], Floats]] = {
        "arrival": lambda minutes: minutes / 15,
        "log_ratio": lambda ratio: ratio,
        "chance": lambda chance: 4 * chance,
        "discount": lambda discount: 0.3 * np.log(1.001 - discount),
        "travel_chance": lambda chance: 4 * chance,
        "alternative_cost": lambda cost: np.where(np.isinf(cost), -100, 15 * np.arcsinh(cost / (30 * unit))),
        "taste": lambda taste: 3 * np.log1p(taste / unit),
    }
    if coarse:  # these must never change, as stored policies are for such bins
        scaled["alternative_cost"] = lambda cost: np.where(np.isinf(cost), -100, np.minimum(cost, 30) / 2)
        scaled["taste"] = lambda taste: 3 * np.log1p(taste)
    return np.array([scaled.get(name, lambda penalty: 3 * np.log(penalty))(values) for name, values in traits.items()])


def _binned(rows: Rows, traits: Traits, weight: Floats, step: float, usual: Penalties, coarse: bool) -> Traits:
    """Arrivals move to the departure grid, and each row takes its bin's mean traits.

    Unless bins are `coarse`, arrivals that the grid tells apart stay apart: merging them can move delays by minutes.
    """
    times, which = np.unique(traits["arrival"], return_inverse=True)
    commonest = np.bincount(which, weight).argmax()
    anchor = times[commonest] if weight[which == commonest].sum() > 0.02 * weight.sum() else 0.0
    on_grid = _on_grid(traits["arrival"], anchor, step)
    features = _features(traits | {"arrival": on_grid}, usual, coarse)
    first = _distinct(on_grid)
    if coarse or _distinct(rows.group, rows.standing, first).max() >= TYPES:  # too many to keep apart
        first = np.zeros(len(first), np.int64)
    bins = max(PROBLEMS, int(first.max()) + PROBLEMS // 2)
    while (
        _distinct(rows.group, rows.standing, label := _split(features, weight, first, bins)).max() >= TYPES and bins > 1
    ):
        bins //= 2
    if "alternative_cost" in traits:  # nobody gains or loses an alternative
        label = _distinct(label, np.isinf(traits["alternative_cost"]).astype(np.int64))
    means = {name: _means(trait, label, weight) for name, trait in traits.items()}
    return {
        name: (_on_grid(values, anchor, step) if name == "arrival" else values).round(6)
        for name, values in means.items()
    }


def _what_changed(before: Traits, after: Traits, weight: Floats) -> str:
    changes = []
    for name, stated in before.items():
        moved = np.abs(np.nan_to_num(after[name], posinf=0) - np.nan_to_num(stated, posinf=0))
        mean = moved @ weight / weight.sum()
        said = {
            "arrival": f"desired arrivals by {mean:.1f} min on average (at most {moved.max():.0f})",
            "log_ratio": f"the ratio of urgent to usual VOT by {np.expm1(min(mean, 50)):.0%}",
            "chance": f"the urgent chance by {mean:.3f}",
            "discount": f"the discount by {mean:.4f}",
        }
        if mean > 1e-6:
            changes.append(said.get(name, f"{name} by {mean:.2g}"))
    return ", ".join(changes)


def _own_keys(traits: Traits, row: int) -> dict[str, Any]:
    keys: dict[str, Any] = {name: float(traits[name][row]) for name in TRAITS if name in traits}
    penalties = {name.partition("_")[0]: keys.pop(name) for name in PENALTIES if name in keys}
    return {name: value for name, value in keys.items() if value != np.inf} | (
        {"penalties": penalties} if penalties else {}
    )


def _spreads(scale: Floats, label: Ints, weight: Floats) -> list[dict[str, Any]]:
    """Each type's `vot_spread`: quantiles of its rows' VOT, which the toll depends on."""
    levels = int(np.clip(2048 // (label.max() + 1), 12, limits.VOT_SPREAD))
    order = np.lexsort((scale, label))
    spreads = []
    for rows in np.split(order, np.flatnonzero(np.diff(label[order])) + 1):
        below = weight[rows].cumsum()
        quantiles = scale[rows][below.searchsorted(below[-1] * (np.arange(levels) + 0.5) / levels)]
        spreads.append(
            {"vot_spread": [float(f"{x:.4g}") for x in quantiles]} if np.abs(quantiles - 1).max() > 1e-6 else {}
        )
    return spreads


def _name(types: list[dict[str, Any]]) -> None:
    """Names are unique. Where a group is mixed, its non-adopters and its free vehicles are reported apart."""
    paying = {kind["group"] for kind in types if "access" not in kind}
    for kind in types:
        if "access" in kind and kind["group"] in paying:
            kind["group"] += " (free)"
    adopting = {kind["group"] for kind in types if kind["adopts"]}
    sizes = Counter(kind["group"] for kind in types)
    numbered = Counter[str]()
    for kind in types:
        group = kind.pop("group")
        numbered[group] += 1
        kind["name"] = group if sizes[group] == 1 else f"{group} #{numbered[group]}"
        if sizes[group] > 1:
            kind["group"] = group + NON_ADOPTERS if not kind["adopts"] and group in adopting else group


def _kept(rows: Rows, names: list[str], label: Ints, scale: Floats) -> SurveyRows:
    columns = {"row": rows.numbers, "id": rows.ids, "group": np.array(rows.groups)[rows.group], "count": rows.count}
    columns |= {"desired_arrival": rows.arrival, "vot": rows.vot, "urgent_vot": rows.urgent_vot}
    columns |= {"urgent_chance": rows.urgent_chance, "discount": rows.discount, "adopts": rows.adopts > 0}
    return SurveyRows(columns | rows.traits, rows.count, names, label, scale, rows.time_title)


def types_of(rows: Rows, step: float, usual: Penalties, coarse: bool) -> Binned:
    """The scenario's [[types]], their rows, and notes on any binning. Head counts and each type's mean VOT are kept."""
    weight, notes = rows.count + 1e-9, []
    log_ratio = np.log(rows.urgent_vot / rows.vot).round(9)
    stated = {"arrival": rows.arrival, "log_ratio": log_ratio, "chance": rows.urgent_chance, "discount": rows.discount}
    traits = stated = stated | rows.traits
    vot, urgent_vot, chance = rows.vot, rows.urgent_vot, rows.urgent_chance
    own_mean: Floats = vot + chance * (urgent_vot - vot)
    mean_vot = own_mean
    problem = _distinct(*traits.values())
    label = _distinct(rows.group, rows.standing, problem, vot)
    if problem.max() >= PROBLEMS or label.max() >= TYPES // 4:
        if problem.max() >= PROBLEMS or _distinct(rows.group, rows.standing, problem).max() >= TYPES:
            traits = _binned(rows, stated, weight, step, usual, coarse)
        label = _distinct(rows.group, rows.standing, *traits.values())
        mean_vot = _means(own_mean, label, weight)
        chance = traits["chance"]
        ratio = np.exp(traits["log_ratio"])
        vot = mean_vot / (1 + chance * (ratio - 1))
        urgent_vot = vot * ratio
        if moved := _what_changed(stated, traits, weight):
            notes.append(
                f"{len(label):,} rows were binned into {label.max() + 1} type{'s' * bool(label.max())}. This moved "
                f"{moved}. The level of a row's VOT makes no difference under karma, and is kept for the toll."
            )
    shares = weighted_count(label, rows.count) / math.fsum(rows.count)
    spreads = _spreads(own_mean / mean_vot, label, weight)
    types = [
        {
            "group": rows.groups[rows.group[row]],
            "share": float(share),
            "desired_arrival": float(traits["arrival"][row]),
            "vot": [float(vot[row]), float(urgent_vot[row])][: 2 if chance[row] else 1],
            "probabilities": [float(1 - chance[row]), float(chance[row])][: 2 if chance[row] else 1],
            "discount": float(traits["discount"][row]),
            "adopts": bool(rows.adopts[row]),
        }
        | ({"access": "free"} if rows.free[row] else {})
        | _own_keys(traits, row)
        | spread
        for share, row, spread in zip(shares, np.unique(label, return_index=True)[1], spreads, strict=True)
    ]
    _name(types)
    return types, _kept(rows, [kind["name"] for kind in types], label, own_mean / mean_vot), notes
