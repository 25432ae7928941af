"""A PETSc matrix and its preconditioner that apply functions of NumPy arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.util.arrays import Floats

Operator = Callable[[Floats], Floats]


class Shell:
    """The context of a Python matrix and its preconditioner.

    No error passes through PETSc, as that would leave its objects locked. After one, all products
    are NaN until the error is taken.
    """

    def __init__(self) -> None:
        self.error: Exception | None = None

    @contextmanager
    def serving(self, multiply: Operator, precondition: Operator) -> Iterator[None]:
        """Answer for some operators during a block."""
        self._multiply, self._precondition = multiply, precondition
        self.error = None
        try:
            yield
        except PETSc.Error as error:  # it wraps a KeyboardInterrupt
            raise error.__cause__ or error from None
        finally:
            del self._multiply, self._precondition

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.guarded(self._multiply, x.array_r)

    def apply(self, _: Any, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array[:] = self.guarded(self._precondition, b.array_r)

    def guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function, or return NaN if this call or an earlier one has raised an error."""
        if self.error is None:
            try:
                return function(*arguments)
            except Exception as error:
                self.error = error
        return np.nan

    def take_error(self) -> Exception | None:
        """Return the error that a call has raised, and forget it."""
        error, self.error = self.error, None
        return error
