"""Numbers as a reader wants them: in minutes and money, with digits that show their error."""

from collections.abc import Sequence

from carma_abm.labels import decimals_for, figure
from carma_abm.scenario.model import Scenario

_SYMBOLS = ("$", "€", "£", "¥", "₹")


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def joined(items: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def amount_of(value: float, unit: str, figures: int = 2) -> str:
    digits = figure(value, figures)
    return f"{digits} {unit}{'' if digits == '1' else 's'}"


def told_apart(first: float, second: float) -> tuple[str, str]:
    """With the digits that show their difference, so that 10.47 and 10.55 do not read as 10 and 11."""
    largest = max(abs(first), abs(second))
    gap = abs(first - second)
    decimals = min(max(decimals_for(largest), decimals_for(gap / 3, 1)), decimals_for(largest, 4, 3))
    return f"{first:z,.{decimals}f}", f"{second:z,.{decimals}f}"


def percent(share: float) -> str:
    """Never 0% for some, nor 100% for most."""
    nearest_end = 100 * min(share, 1 - share)
    return f"{100 * share:.{decimals_for(nearest_end, 1) if nearest_end > 1e-6 else 0}f}%"


def rounded(value: float) -> float:
    """A day's total to three figures, which is all that it is good for."""
    return float(f"{value:.3g}")


def minutes(scenario: Scenario, cost: float, group: str | None = None) -> str:
    """The queueing that a normalised cost is worth."""
    return amount_of(scenario.in_minutes(cost, group), "minute")


def money(scenario: Scenario, amount: float) -> str:
    unit = scenario.money.unit if scenario.money else ""
    cents = 2 * (0 < abs(amount) < 100)
    digits = f"{abs(amount):,.{max(cents, decimals_for(amount, 1, 4) if abs(amount) >= 0.001 else 0)}f}"
    sign = "-" if amount < 0 and float(digits.replace(",", "")) else ""
    return f"{sign}{unit}{digits}" if unit.endswith(_SYMBOLS) else f"{sign}{digits} {unit}"


def number(value: float | None, decimals: int = 3, bounds: Sequence[float | None] | None = None, sign: str = "") -> str:
    """With more decimals if its margin would otherwise show as 0."""
    if value is None:
        return "-"
    if not bounds or bounds[1] is None:
        return f"{value:{sign}z,.{decimals}f}"
    margin = bounds[1] - value
    decimals = max(decimals, decimals_for(margin, 1) if margin > 1e-6 else 0)
    return f"{value:{sign}z,.{decimals}f} ± {margin:z,.{decimals}f}"
