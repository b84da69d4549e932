"""A user's class as bytes for a worker. They are never stored.

A worker must run the class as it is here and now. A notebook cannot be imported, and a module may have been edited or
patched since it was, so all the user's own code goes by value.
"""

import contextlib
import functools
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle

from carma_abm.errors import InputError
from carma_abm.inputs.code.fingerprint import is_own

_Cache = type(functools.cache(len))


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _name_property(cached: "functools.cached_property[Any]", name: str) -> None:
    cached.attrname = name


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends a cached function by its name alone, and before Python 3.12 cannot send a cached property."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, _Cache) and _is_users(thing.__module__):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        if isinstance(thing, functools.cached_property):
            return functools.cached_property, (thing.func,), thing.attrname, None, None, _name_property
        return super().reducer_override(thing)


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return module == "__main__" or file is None or is_own(file)


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    others = cloudpickle.list_registry_pickle_by_value()
    files = {name: getattr(module, "__dict__", {}).get("__file__") for name, module in list(sys.modules.items())}
    own = [sys.modules[name] for name, file in files.items() if name not in others and is_own(file)]
    own = [module for module in dict.fromkeys(own) if module.__name__ in sys.modules]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            with contextlib.suppress(ValueError):  # two modules may have one name
                cloudpickle.unregister_pickle_by_value(module)


def cannot_be_sent(name: str, error: BaseException) -> InputError:
    return InputError(
        f"the class {name} cannot be sent to a worker ({error}). Make such things inside its methods, or put the class"
        ' in a file and name it as "file.py:Class"'
    )


def packed(kind: type) -> bytes:
    """The class with all that it refers to."""
    try:
        with _own_modules_by_value():
            _Pickler(content := io.BytesIO()).dump(kind)
    except Exception as error:
        raise cannot_be_sent(kind.__name__, error) from None
    return content.getvalue()


def try_unpacking(content: bytes) -> None:
    """For a worker."""
    pickle.loads(content)
