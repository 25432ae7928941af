"""The user's options for PETSc, and the defaults behind them."""

import ctypes
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_stvem.util.parallel import Comm, reduce

#: PETSc's names of the KSP that applies the preconditioner once.
SINGLE_APPLICATION = "preonly", "none"


@dataclass(frozen=True)
class Options:
    """The options that a user has passed, and their prefix in PETSc's database."""

    values: Mapping[str, Any]
    prefix: str

    def given(self, name: str) -> str:
        """Return what the user has set for an option, here or in PETSc's database, or ``""``."""
        return str(self.values.get(name) or PETSc.Options(self.prefix).getString(name, ""))

    def has(self, name: str) -> bool:
        """Tell whether the user has set an option or a flag, here or in PETSc's database."""
        return name in self.values or PETSc.Options(self.prefix).hasName(name)

    @property
    def present(self) -> bool:
        """Whether the user has set any option, here or in PETSc's database."""
        return bool(self.values or PETSc.Options(self.prefix).getAll())

    @property
    def single_application(self) -> bool:
        """Whether the user asks to apply the preconditioner once, without an iteration."""
        return self.given("ksp_type") in SINGLE_APPLICATION

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Keep the options in PETSc's database for the block, and leave it as it was."""
        database = PETSc.Options(self.prefix)
        values = {key: value for key, value in defaults.items() if not database.hasName(key)}
        values |= self.values
        earlier = {key: database.getString(key, "") for key in values if database.hasName(key)}
        try:
            for key, value in values.items():
                database[key] = value
            yield
        finally:
            for key in values:
                del database[key]
            for key, value in earlier.items():
                database[key] = value or None

    def unused(self, comm: Comm) -> list[str]:
        """List the options that PETSc has not read on any rank. Call it within :meth:`applied`."""
        used = reduce(comm, [_is_used(self.prefix + key) for key in self.values], MPI.MAX)
        return [key for key, flag in zip(self.values, used, strict=True) if not flag]


def _is_used(name: str) -> bool:
    """Tell whether PETSc has read an entry of its database."""
    database: Any = PETSc.Options()
    if hasattr(database, "used"):
        return bool(database.used(name))
    used = ctypes.c_int(0)  # older versions of petsc4py do not wrap the function
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
