"""A doubt, or a lesser warning. It is put into words where it arises, and told apart from others only by its kind."""

from collections.abc import Iterable
from typing import NamedTuple


class Doubt(NamedTuple):
    kind: str
    text: str


def of_kind(kind: str, texts: Iterable[str]) -> list[Doubt]:
    return [Doubt(kind, text) for text in texts]
