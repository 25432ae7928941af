"""The inputs of a problem, and the DOLFINx constants and functions that they hold."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem

from dolfinx_stvem.physics.cell_data import ByTag
from dolfinx_stvem.physics.data import Computed, Datum
from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.physics.point_source import Signal
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm

Input: TypeAlias = Datum | Law | Signal
Parameter: TypeAlias = fem.Constant | fem.Function

#: The entries of a parameter are perturbed by about this share.
_CHANGE = 1e-6


def inputs_of(record: Any) -> Iterator[Input]:
    """Yield the data, the laws and the signals of a problem, or of any of its fields."""
    if isinstance(record, Input):
        yield record
    elif isinstance(record, ByTag):
        yield from inputs_of(record.items)
    elif isinstance(record, list | tuple):
        for item in record:
            yield from inputs_of(item)
    elif dataclasses.is_dataclass(record) and not isinstance(record, type | Computed):
        yield from inputs_of([getattr(record, field.name) for field in dataclasses.fields(record)])


def parameters_of(item: Input) -> list[Parameter]:
    """Return the constants and the functions of an input. A callable hides those that it reads."""
    if isinstance(item, Signal):
        return [] if item.constant is None else [item.constant]
    if isinstance(item, Datum) and item.symbolic:
        return [*item.symbolic.constants, *item.symbolic.functions]
    return []


def values_of(parameter: Parameter) -> Floats:
    """Return the array that holds the values of a parameter."""
    return parameter.value if isinstance(parameter, fem.Constant) else parameter.x.array


@contextmanager
def perturbed(parameters: Sequence[Parameter]) -> Iterator[None]:
    """Change each entry of some parameters by a small random share, and restore it after a block.

    The entries move towards zero, and zeros upwards, so that a share or a sign stays allowed.
    """
    arrays = [values_of(parameter) for parameter in parameters]
    saved = [array.copy() for array in arrays]
    random = np.random.default_rng(0)
    try:
        for array in arrays:
            shares = random.uniform(1, 2, array.shape)
            if shares.shape == shares.T.shape:  # a matrix stays symmetric
                shares = (shares + shares.T) / 2
            shares *= max(_CHANGE, 16 * float(np.finfo(array.dtype).eps))
            array -= shares * np.where(array == 0, -1, array)
        yield
    finally:
        for array, values in zip(arrays, saved, strict=True):
            array[...] = values


def storage_key(parameter: Parameter, comm: Comm) -> Hashable:
    """Return a key that is the same for a function and its parts, which share one array.

    This is collective, since a rank without entries cannot tell two arrays apart.
    """
    if isinstance(parameter, fem.Constant):
        return id(parameter)
    values = parameter.x.array
    return tuple(comm.allgather(values.ctypes.data if len(values) else 0))


def describe(parameter: Parameter, position: int) -> str:
    """Name a parameter for a message, given its position in the user's list."""
    if isinstance(parameter, fem.Function):
        return f"parameters[{position}], the Function {parameter.name!r},"
    name = getattr(parameter, "name", None)
    named = f" {name!r}" if name else ""
    return f"parameters[{position}], the Constant{named} of value {parameter.value.tolist()},"
