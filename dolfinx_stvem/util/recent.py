"""A cache of bounded size."""

from typing import TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Recent(dict[_Key, _Value]):
    """A dictionary of the entries that were kept last, of which there are at most ``limit``."""

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def keep(self, key: _Key, value: _Value) -> _Value:
        """Add an entry, in place of the oldest if the dictionary is full, and return its value."""
        self[key] = value
        if len(self) > self._limit:
            del self[next(iter(self))]
        return value
