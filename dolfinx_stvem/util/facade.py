"""Public objects, and the records behind them.

A public class shows users a few properties and methods. All else is in its record, whose fields
have plain names. An entry point calls :func:`unwrap` on its arguments, and the code below it works
on records only.
"""

from typing import Generic, TypeVar

Record = TypeVar("Record", covariant=True)


class ReadOnly:
    """An object that refuses assignments to public names, so that a misspelt one is not ignored."""

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"Cannot set {name!r}: a {type(self).__name__} is read-only. Make a new one."
            )
        super().__setattr__(name, value)


class Facade(ReadOnly, Generic[Record]):
    """A public object in front of a record."""

    _record: Record

    def __init__(self, record: Record) -> None:
        object.__setattr__(self, "_record", record)  # also for frozen dataclasses


def unwrap(facade: Facade[Record]) -> Record:
    """Return the record behind a public object."""
    return facade._record
