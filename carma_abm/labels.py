"""Users' names, made to fit."""

from collections.abc import Sequence


def printable(text: object) -> str:
    return "".join(char if char.isprintable() else " " for char in str(text))


def shortened(text: str, width: int) -> str:
    """In the middle, as names often differ only at their ends."""
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - (width + 1) // 2 :]}"


def told_apart(names: Sequence[str], width: int) -> list[str]:
    """Shortened, and still as different as they were: without what the long ones all begin with, or else numbered."""
    long = [name for name in names if len(name) > width]
    first, last = min(long, default=""), max(long, default="")
    same = next((i for i, char in enumerate(first) if char != last[i]), len(first))
    shared = first.rfind(" ", 0, max(same - 3, 0)) + 1  # "zone 7" says more than "7"
    for shown in (names, [f"…{name[shared:]}" if name in long else name for name in names]):
        if len(set(short := [shortened(name, width) for name in shown])) == len(set(names)):
            return short
    return [f"{number}. {shortened(name, width - 4)}" for number, name in enumerate(shown, 1)]
