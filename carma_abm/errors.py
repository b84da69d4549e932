"""The errors a user can meet. Each carries the command line's exit status."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from carma_abm.version import FORMAT, __version__


class CarmaError(Exception):
    """A failure with a message fit to show as it is."""

    exit_status = 1


class InputError(CarmaError, ValueError):
    """Bad input. The message names the file, the key and the fix."""

    exit_status = 2


class NotCertifiedError(CarmaError):
    """No equilibrium could be certified."""

    exit_status = 3


class TimeLimitError(NotCertifiedError):
    """The search for one was cut short."""


class HoardingError(NotCertifiedError):
    """A type receives grants but never pays, so there is no stationary equilibrium without a cap."""


class BehaviourError(CarmaError):
    """A custom commuter broke a rule or raised an exception."""

    exit_status = 2


def suggest(word: str, known: Iterable[str]) -> str:
    """The fix for an unknown word: its nearest known one, or else the list."""
    choices = list(known)
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"did you mean '{by_lower[close[0]]}'?" if close else f"use one of: {', '.join(choices[:30])}"


def missing_extra(extra: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs the '{extra}' extra: run pip install \".[{extra}]\" in a clone")


def check_format(found: object, origin: object) -> None:
    """Refuse a stored file that this release cannot read."""
    if type(found) is not int or found < 1:
        raise InputError(f"{origin}: format: {found!r} is not a format number; this release writes {FORMAT}")
    if found > FORMAT:
        raise InputError(
            f"{origin}: format {found} is newer than carma-abm {__version__} can read "
            f"(up to format {FORMAT}); upgrade carma-abm"
        )


def listed(items: Iterable[str], most: int = 6) -> str:
    texts = list(items)
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put the file or the key at fault before any error in the input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None
