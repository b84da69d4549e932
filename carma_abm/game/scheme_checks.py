"""Refusing a user's `Scheme` that would not do what it seems to say."""

import difflib
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from carma_abm.arrays import Floats, Ints
from carma_abm.errors import InputError
from carma_abm.game.scheme import Scheme, replaces
from carma_abm.inputs.code.fingerprint import functions_among, instructions
from carma_abm.inputs.fields import is_number

_ARGUMENTS = {"payment": ["bid", "won"], "tax": ["balance"], "decay": None}
_KEYS = {"cap": "karma.cap", "max_bid": "auction.max_bid", "average": "karma.average"} | dict.fromkeys(
    ("grant", "grants", "redistribute", "redistribution"), "types.grant_weight or [redistribution]"
)
_REPEATS, _ALONE = 20, 16  # times that a table is asked for again; and rows that are asked for alone


def _unused(scheme: Scheme) -> dict[str, Any]:
    """What the user defined, and neither we nor any of their own methods read."""
    classes = [kind for kind in type(scheme).__mro__ if kind not in Scheme.__mro__]
    defined = [(name, value) for holder in (*classes, scheme) for name, value in vars(holder).items()]
    steps = (step for one in functions_among(value for _, value in defined) for step in instructions(one.__code__))
    read = [*_ARGUMENTS, *(step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_CONST"))]
    return {name: value for name, value in defined if name not in read and not name.startswith("_")}


def _meant_as(name: str, value: Any, rule: str) -> bool:
    if name.lower() in _KEYS:
        return False
    spelt_alike = name.lower().startswith(rule[:3]) or difflib.get_close_matches(name.lower(), [rule], cutoff=0.7)
    is_method = isinstance(value, types.FunctionType)
    if rule == "decay":
        return bool(spelt_alike) and not is_method
    return is_method and (bool(spelt_alike) or list(inspect.signature(value).parameters)[1:] == _ARGUMENTS[rule])


def _check_names(scheme: Scheme, sets_decay: bool) -> None:
    own = {"payment": replaces(scheme, "payment"), "tax": replaces(scheme, "tax")}
    own["decay"] = sets_decay or own["tax"]
    for name, value in _unused(scheme).items():
        where = f"scheme: {type(scheme).__name__}.{name} is never used"
        if rule := next((rule for rule in own if not own[rule] and _meant_as(name, value, rule)), None):
            raise InputError(f"{where}, so the paper's rule would run in its place; rename it to {rule}")
        if name in _KEYS:
            raise InputError(
                f"{where}, as a Scheme says only what is paid and taxed; set {_KEYS[name]} in the scenario"
            )
    if not any(own.values()):
        raise InputError(
            f"scheme: {type(scheme).__name__} overrides nothing, so it is the paper's rule; give it a method"
            " payment(self, bid, won) or tax(self, balance)"
        )


def checked_scheme(kind: type[Scheme], decay: float) -> Scheme:
    """`decay` is the scenario's, which holds unless the class has its own."""
    try:
        scheme = kind()
        sets_decay, own_decay = replaces(scheme, "decay"), scheme.decay
    except Exception as error:
        raise InputError(f"scheme: {kind.__name__}() raised {type(error).__name__}: {error}") from None
    if not sets_decay:
        scheme.decay = decay
    elif not (is_number(own_decay) and 0 <= own_decay <= 1):
        raise InputError(f"scheme: {kind.__name__}.decay must be a number from 0 to 1; for any other rule, define tax")
    elif decay not in (0, own_decay):
        raise InputError(
            f"karma.decay: it is {decay:g}, and {kind.__name__}.decay is {own_decay:g}; remove one of them"
        )
    _check_names(scheme, sets_decay)
    return scheme


class _Method:
    """`payment` or `tax`, over the rows of some arrays. The first array is also the most that it may take."""

    def __init__(self, scheme: Scheme, method: str, arguments: dict[str, Any]) -> None:
        self._function: Callable[..., Any] = getattr(scheme, method)
        self.name = f"scheme: {type(scheme).__name__}.{method}"
        self._arguments = arguments
        self.noun, self.most = next(iter(arguments.items()))
        self.rows = np.arange(len(self.most))

    def ask(self, rows: Ints) -> Floats:
        with np.errstate(all="ignore"):
            answer = self._function(*(column[rows] for column in self._arguments.values()))
        return np.broadcast_to(np.asarray(answer, float), rows.shape)

    def call(self, row: int) -> str:
        return f"{self.name}({', '.join(f'{name}={column[row]}' for name, column in self._arguments.items())})"

    def values(self) -> Floats:
        try:
            return self.ask(self.rows)
        except (Exception, SystemExit) as error:
            for row in range(len(self.rows)):
                try:
                    self.ask(self.rows[row : row + 1])
                except (Exception, SystemExit) as own_error:
                    raise InputError(f"{self.call(row)} raised {type(own_error).__name__}: {own_error}") from None
            raise InputError(
                f"{self.name} raised {type(error).__name__}: {error}. Its {self.noun} is an array: "
                "return one number for each element, with np.where in place of if"
            ) from None

    def gives(self, rows: Ints, values: Floats) -> bool:
        try:
            return bool(np.allclose(self.ask(rows), values[rows], rtol=0, atol=1e-9, equal_nan=True))
        except Exception:
            return False

    def check_is_a_function(self, values: Floats) -> None:
        """The solvers and the engine ask about different arrays, and must get the same rule."""
        if not all(self.gives(self.rows, values) for _ in range(_REPEATS)):
            raise InputError(
                f"{self.name} gives other values each time that it is asked. Remove what is random or remembered,"
                " and return the mean: a fraction of tax is rounded without bias"
            )
        alone = np.array_split(self.rows[:: 1 + len(self.rows) // _ALONE], min(_ALONE, len(self.rows)))
        others = [self.rows[::-1], *np.array_split(self.rows, 2), *alone]
        if not all(self.gives(rows, values) for rows in others if len(rows)):
            raise InputError(
                f"{self.name} depends on the whole array, which is a table of every {self.noun} and not the commuters."
                f" Make each value depend on its own {self.noun} alone: in place of np.mean, write the number"
            )


def table_of(scheme: Scheme, name: str, is_users: bool, **arguments: Any) -> Floats:
    """What the method of this name gives for these arrays."""
    method, whole = _Method(scheme, name, arguments), name == "payment"
    values = method.values()
    if is_users:
        method.check_is_a_function(values)
    allowed = (values >= -1e-9) & (values <= method.most + 1e-9)
    if whole:
        allowed &= np.abs(values - values.round()) < 1e-9
    if not allowed.all():
        row = int(allowed.argmin())
        kind = "whole credits" if whole else "credits"
        raise InputError(f"{method.call(row)} gave {values[row]:g}; it must give {kind} from 0 to the {method.noun}")
    return np.asarray((values.round() if whole else values).clip(0, method.most))
