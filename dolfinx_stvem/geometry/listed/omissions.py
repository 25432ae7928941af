"""The report of the cells, blocks, sets, regions and parts of a file that its mesh lacks."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dolfinx_stvem.util.checks import warn

#: The names of what has been left out, by the message that gives the reason.
_Omissions = dict[str, list[str]]

_collected: ContextVar[_Omissions | None] = ContextVar("omissions", default=None)


def leave_out(message: str, *names: str) -> None:
    """Report that some things in a file are not in its mesh. Without names, nothing is reported.

    Args:
        message: The reason and the remedy, with ``{}`` in the place of the names.
        names: What the file calls the things.
    """
    if not names:
        return
    omissions = _collected.get()
    if omissions is None:
        warn(_filled(message, list(names)))
    else:
        omissions.setdefault(message, []).extend(names)


@contextmanager
def reporting_omissions() -> Iterator[None]:
    """Collect what the block leaves out, and give one warning for each reason at its end.

    If the block raises a ValueError, the omissions are added to that, as they may be its cause.
    """
    omissions: _Omissions = {}
    token = _collected.set(omissions)
    try:
        yield
    except ValueError as error:
        if omissions:
            error.args = (" ".join([str(error), *(_filled(*item) for item in omissions.items())]),)
        raise
    finally:
        _collected.reset(token)
    for message, names in omissions.items():
        warn(_filled(message, names))


def _filled(message: str, names: list[str]) -> str:
    return message.replace("{}", ", ".join(dict.fromkeys(names)), 1)
