"""Users' names and numbers, made to fit."""

import math
import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence

_WORD = re.compile(r"[^\W\d_]+\s*|\d+\s*|.\s*", re.S)
NON_ADOPTERS = ":non-adopters"  # ends the name of those in a group who stay out
_FEW_GROUPS, _GROUP_WIDTH = 8, 30
KEY_TITLES = {  # of the keys that are often varied
    "resize": "Commuters, with the road in proportion",
    "commuters": "Commuters",
    "non_adopters": "Share who opt out",
    "auction.lane_share": "Karma's share of the lane",
    "karma.average": "Average karma (credits)",
    "karma.cap": "Karma cap (credits)",
    "road.fast_capacity": "Fast-lane capacity (vehicles per min)",
    "road.slow_capacity": "Slow-lane capacity (vehicles per min)",
    "time.step": "Time step (min)",
}


def printable(text: object) -> str:
    return "".join(char if char.isprintable() else " " for char in str(text))


def spoken(label: str, labels: Container[str]) -> str:
    """A reported type's name on a page. A group's plain name always means all of it."""
    if label + NON_ADOPTERS in labels:
        return f"{label} (taking part)"
    return label.replace(NON_ADOPTERS, " (staying out)")


def shortened(text: str, width: int) -> str:
    """In the middle, as names often differ only at their ends."""
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - (width + 1) // 2 :]}"


def _without_common_words(name: str, uses: Counter[str], width: int) -> str:
    """Drop the words that most names share, until it fits."""
    words = _WORD.findall(name)
    for place in sorted(range(len(words)), key=lambda place: (-uses[words[place].strip()], -place)):
        if len(name) <= width or uses[words[place].strip()] == 1:
            break
        words[place] = "…"
        name = re.sub(r"…+", "…", "".join(words))
    return name


def told_apart(names: Sequence[str], width: int) -> list[str]:
    """Shortened to what tells them apart. If that fails, they are numbered."""
    uses = Counter(word for name in names for word in {word.strip() for word in _WORD.findall(name)})
    short = [shortened(_without_common_words(name, uses, width), width) for name in names]
    if len(set(short)) == len(set(names)):
        return short
    return [f"{number}. {shortened(name, width - 4)}" for number, name in enumerate(names, 1)]


class Groups:
    """The reported groups of one result. Each has one number, and so one colour, in every table and figure."""

    def __init__(self, labels: Iterable[str]) -> None:
        self.place = {label: place for place, label in enumerate(dict.fromkeys(labels))}
        self.numbered = len(self.place) > _FEW_GROUPS or any(len(label) > _GROUP_WIDTH for label in self.place)
        names = [spoken(label, self.place) for label in self.place]
        short = (
            re.sub(r"^\d+\. ", "", name) if self.numbered else name for name in told_apart(names, _GROUP_WIDTH + 1)
        )
        self._short = dict(zip(self.place, short, strict=True))

    def number(self, label: str) -> str:
        """What stands before its name. A few short names need none."""
        return f"{self.place[label] + 1}. " if self.numbered else ""

    def short(self, label: str) -> str:
        return self.number(label) + self._short[label] if label in self.place else shortened(label, _GROUP_WIDTH)


def decimals_for(value: float, figures: int = 2, most: int = 6) -> int:
    """How many show so many significant figures."""
    return min(max(figures - 1 - math.floor(math.log10(abs(value))), 0), most) if value else 0


def figure(value: float, figures: int = 2) -> str:
    """With at least so many significant figures, and never an exponent."""
    return f"{value:z,.{decimals_for(value, figures)}f}"
