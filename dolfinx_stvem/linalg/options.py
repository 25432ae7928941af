"""The user's options for PETSc, and the defaults behind them."""

from __future__ import annotations

import ctypes
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_stvem.util.parallel import Comm, reduce

#: PETSc's names of the KSP that applies the preconditioner once.
SINGLE_APPLICATION = "preonly", "none"

#: PETSc's names of the methods, preconditioners and formats for symmetric matrices.
_FOR_SYMMETRIC = (
    *("cg", "fcg", "groppcg", "pipecg", "pipecg2", "pipecgrr", "pipefcg", "pipelcg", "pipeprcg"),
    *("cr", "pipecr", "minres", "symmlq", "cholesky", "icc", "cholmod", "sbaij"),
)

#: The user is warned if the options end a solve with more than this share of its residual.
LARGE_RESIDUAL = 1e-3

#: An iteration can be expected to reach this relative residual.
_LEAST_RTOL = 1e-12

#: Such an option would raise within PETSc, perhaps on one rank only. Every result is checked here.
_RAISES_IN_PETSC = "error_if_not_converged"


@dataclass(frozen=True)
class Options:
    """The options that a user has passed, and their prefix in PETSc's database."""

    values: Mapping[str, Any]
    prefix: str

    @classmethod
    def of(cls, given: Mapping[str, Any], prefix: str) -> Options:
        """Spell the names of some options in lower case and without a dash."""
        values = {str(name).strip().lstrip("-").lower(): value for name, value in given.items()}
        for name in values:
            if not re.fullmatch(r"[a-z]\S*", name):
                raise ValueError(
                    f"{name!r} is no name of an option. Write the petsc_options as in "
                    '{"ksp_type": "gmres", "ksp_monitor": None}.'
                )
        return cls({k: v for k, v in values.items() if not k.endswith(_RAISES_IN_PETSC)}, prefix)

    def __str__(self) -> str:
        return f"the petsc_options {self._all()}"

    def given(self, name: str) -> str:
        """Return what the user has set for an option, here or in PETSc's database, or ``""``."""
        return str(self._all().get(name) or "").lower()

    def names(self, *beginnings: str) -> list[str]:
        """List the options, here or in PETSc's database, whose names begin in one of some ways."""
        return [name for name in self._all() if name.startswith(beginnings)]

    @property
    def present(self) -> bool:
        """Whether the user has set any option, here or in PETSc's database."""
        return bool(self._all())

    @property
    def single_application(self) -> bool:
        """Whether the user asks to apply the preconditioner once, without an iteration."""
        return self.given("ksp_type") in SINGLE_APPLICATION

    @property
    def need_symmetry(self) -> bool:
        """Whether the user asks for a method that works only with a symmetric matrix."""
        return any(str(value).lower() in _FOR_SYMMETRIC for value in self._all().values())

    def for_complex_system(self) -> Options:
        """Return the options with GMRES in place of a method for real, symmetric matrices."""
        if self.given("ksp_type") not in _FOR_SYMMETRIC:
            return self
        return Options({**self.values, "ksp_type": "gmres"}, self.prefix)

    def without_absolute_tolerance(self) -> Options:
        """Return the options for right-hand sides that have another unit than the user's."""
        if not self.names("ksp_atol"):
            return self
        values = {**self.values, "ksp_atol": 1e-300}
        if self.names("ksp_rtol") and float(self.given("ksp_rtol") or 0) < _LEAST_RTOL:
            values["ksp_rtol"] = _LEAST_RTOL  # the user has left the end to the other test
        return Options(values, self.prefix)

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Keep the options in PETSc's database for the block, and leave it as it was."""
        database = PETSc.Options(self.prefix)
        values = {key: value for key, value in defaults.items() if not database.hasName(key)}
        values |= self.values
        values |= {key: False for key in self._in_database() if key.endswith(_RAISES_IN_PETSC)}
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

    def refusal(self, message: str) -> ValueError:
        """Return the error for options with which PETSc has raised an error."""
        return ValueError(
            f"PETSc cannot work with {self}: {message}. Correct or remove the option that this "
            "concerns, or leave the petsc_options out. Some types need one rank, a package that "
            "PETSc was built with, or data that options cannot give."
        )

    def _in_database(self) -> dict[str, Any]:
        entries = ((name.lower(), value) for name, value in PETSc.Options().getAll().items())
        prefix = self.prefix.lower()
        return {name[len(prefix) :]: value for name, value in entries if name.startswith(prefix)}

    def _all(self) -> dict[str, Any]:
        entries = self._in_database() | dict(self.values)
        return {k: v for k, v in entries.items() if not k.endswith(_RAISES_IN_PETSC)}


def petsc_message(error: PETSc.Error) -> str:
    """Return the words of an error of PETSc, without its code and its stack of calls."""
    lines = (re.sub(r"^\[\d+\]", "", line).strip(" .") for line in str(error).splitlines()[1:])
    words = [line for line in lines if line and not re.match(r"\w+\(\) at ", line)]
    return ". ".join(words) or str(error)


def _is_used(name: str) -> bool:
    """Tell whether PETSc has read an entry of its database."""
    database: Any = PETSc.Options()
    if hasattr(database, "used"):
        return bool(database.used(name))
    used = ctypes.c_int(0)  # older versions of petsc4py do not wrap the function
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
