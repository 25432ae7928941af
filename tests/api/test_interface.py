"""The released interface keeps its names and signatures.

A line of ``interface.txt`` may gain an optional argument, and the file may gain lines. Any other
change to it breaks programs that users have written. Running this file prints today's lines.
"""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial
MODULES = ("dolfinx_stvem", "dolfinx_stvem.io", "dolfinx_stvem.mesh", "dolfinx_stvem.plot")

#: Users receive objects of these classes, and do not call their constructors.
RESULTS = (
    "Checkpoint",
    "ConvergenceError",
    "Indicators",
    "PolytopalMesh",
    "Quality",
    "Slab",
    "SteadyState",
)


def signature(function):
    """The names, kinds and defaults of the parameters."""
    parameters = inspect.signature(function).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return str(inspect.Signature(plain))


def members(cls):
    """The public attributes and methods, apart from those of a built-in base."""
    names = set(dir(cls)) - set(dir(tuple)) - set(dir(RuntimeError))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for name in sorted(names):
        if not name.startswith("_") or name in ("__enter__", "__exit__"):
            member = getattr(cls, name, None)
            yield name + signature(member) if inspect.isfunction(member) else name


def interface():
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__):
            item = getattr(module, name)
            path = f"{module.__name__}.{name}"
            yield path + signature(item) if callable(item) and name not in RESULTS else path
            if inspect.isclass(item):
                yield from (f"{path}.{member}" for member in members(item))


def test_the_interface_is_the_released_one():
    released = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert list(interface()) == released


if __name__ == "__main__":
    print(*interface(), sep="\n")
