"""From rows to a bounded number of types, with a note of what that changed."""

from collections import Counter
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints, weighted_count
from carma_abm.scenario.chain import largest_remainder
from carma_abm.scenario.model import NON_ADOPTERS
from carma_abm.scenario.population.rows import Rows, whole_total

PROBLEMS = 32  # distinct decision problems: the solver's time grows with these
TYPES = 256  # the engine's time grows with these


def _distinct(*columns: Floats | Ints) -> Ints:
    """A number for each distinct combination of values, in sorted order."""
    label = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, code = np.unique(column, return_inverse=True)
        label = np.unique(label * len(values) + code, return_inverse=True)[1]
    return label


def _split(features: Floats, weight: Floats, bins: int) -> Ints:
    """Keep halving, at its mean, the bin and feature with the largest weighted variance."""

    def measured(rows: Ints) -> tuple[float, Ints, Any]:
        values, weights = features[:, rows], weight[rows]
        centre = values @ weights / weights.sum()
        spread = (values - centre[:, None]) ** 2 @ weights * (np.ptp(values, axis=1) > 1e-9)
        return float(spread.max()), rows, values[spread.argmax()] > centre[spread.argmax()]

    parts = [measured(np.arange(len(weight)))]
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


def _binned(rows: Rows, traits: Floats, weight: Floats, step: float) -> Floats:
    """Arrivals move to the departure grid, and each row takes its bin's mean traits."""
    arrival, log_ratio, chance, discount = traits
    times, which = np.unique(arrival, return_inverse=True)
    commonest = np.bincount(which, weight).argmax()
    anchor = times[commonest] if weight[which == commonest].sum() > 0.02 * weight.sum() else 0.0
    # Scaled so that one unit of each moves a commuter's cost by about as much.
    features = np.array([_on_grid(arrival, anchor, step) / 15, log_ratio, 4 * chance, 0.3 * np.log(1.001 - discount)])
    bins = PROBLEMS
    while _distinct(rows.group, rows.adopts, label := _split(features, weight, bins)).max() >= TYPES and bins > 1:
        bins //= 2
    means = np.array([_means(trait, label, weight) for trait in traits])
    means[0] = _on_grid(means[0], anchor, step)
    return means.round(6)


def _what_changed(before: Floats, after: Floats, weight: Floats) -> str:
    moved = np.abs(after - before)
    mean = moved @ weight / weight.sum()
    changes = [
        f"desired arrivals by {mean[0]:.1f} min on average (at most {moved[0].max():.0f})",
        f"the ratio of urgent to usual VOT by {np.expm1(mean[1]):.0%}",
        f"the urgent chance by {mean[2]:.3f}",
        f"the discount by {mean[3]:.4f}",
    ]
    return ", ".join(change for change, size in zip(changes, mean, strict=True) if size > 1e-6) or "nothing"


def _name(types: list[dict[str, Any]]) -> None:
    """Names are unique. A group with both adopters and non-adopters reports the latter apart."""
    adopting = {kind["group"] for kind in types if kind["adopts"]}
    sizes, numbered = Counter(kind["group"] for kind in types), Counter[str]()
    for kind in types:
        group = kind.pop("group")
        numbered[group] += 1
        kind["name"] = group if sizes[group] == 1 else f"{group} #{numbered[group]}"
        if sizes[group] > 1:
            kind["group"] = group + NON_ADOPTERS * (not kind["adopts"] and group in adopting)


def types_of(rows: Rows, step: float) -> tuple[list[dict[str, Any]], list[str]]:
    """The scenario's [[types]], and notes on any binning. Head counts and each type's mean VOT are kept."""
    weight, notes = rows.count + 1e-9, []
    stated = np.array([rows.arrival, np.log(rows.urgent_vot / rows.vot).round(9), rows.urgent_chance, rows.discount])
    traits, vot, urgent_vot, chance = stated, rows.vot, rows.urgent_vot, rows.urgent_chance
    problem = _distinct(*traits)
    label = _distinct(rows.group, -rows.adopts, problem, vot)
    if problem.max() >= PROBLEMS or label.max() >= TYPES // 4:
        if problem.max() >= PROBLEMS or _distinct(rows.group, rows.adopts, problem).max() >= TYPES:
            traits = _binned(rows, stated, weight, step)
        label = _distinct(rows.group, -rows.adopts, *traits)
        mean_vot = _means(vot + chance * (urgent_vot - vot), label, weight)
        chance, ratio = traits[2], np.exp(traits[1])
        vot = mean_vot / (1 + chance * (ratio - 1))
        urgent_vot = vot * ratio
        if traits is not stated or label.max() < _distinct(label, rows.vot).max():
            notes.append(
                f"{len(label):,} rows were binned into {label.max() + 1} types. This moved "
                f"{_what_changed(stated, traits, weight)}. Within a type VOT was averaged, which leaves normalised "
                "costs under karma as they are, and narrows the toll benchmark's spread."
            )
    total = whole_total(rows.count)
    shares = largest_remainder(weighted_count(label, rows.count), total) / total
    types = [
        {
            "group": rows.groups[rows.group[row]],
            "share": float(share),
            "desired_arrival": float(traits[0, row]),
            "vot": [float(vot[row]), float(urgent_vot[row])][: 2 if chance[row] else 1],
            "probabilities": [float(1 - chance[row]), float(chance[row])][: 2 if chance[row] else 1],
            "discount": float(traits[3, row]),
            "adopts": bool(rows.adopts[row]),
        }
        for share, row in zip(shares, np.unique(label, return_index=True)[1], strict=True)
    ]
    _name(types)
    return types, notes
