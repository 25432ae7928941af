"""The user's choices for the linear solver, and the defaults behind them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_stvem.util.checks import MAX_QUADRATURE_DEGREE, instance_of, one_of, whole_number
from dolfinx_stvem.util.compat import option_used
from dolfinx_stvem.util.parallel import Comm, reduce


@dataclass(frozen=True)
class Settings:
    """The checked arguments of ``march`` that concern the solve on one space."""

    solver: str
    options: Mapping[str, Any]
    prefix: str
    quadrature_degree: int | None
    tolerance: float = 1e-9

    @classmethod
    def checked(
        cls,
        solver: str = "auto",
        options: Mapping[str, Any] | None = None,
        prefix: str | None = None,
        quadrature_degree: int | None = None,
    ) -> Settings:
        """From the arguments as the user gives them."""
        one_of("solver", solver, ("auto", "direct", "multigrid"))
        options = {} if options is None else options
        prefix = prefix or "stvem_"
        instance_of("petsc_options", options, Mapping, 'An example is {"ksp_rtol": 1e-10}.')
        instance_of("petsc_options_prefix", prefix, str)
        if not prefix.isidentifier():
            raise ValueError(
                f"petsc_options_prefix must be a word such as 'heat_', not {prefix!r}."
            )
        if quadrature_degree is not None:
            whole_number("quadrature_degree", quadrature_degree, 1, MAX_QUADRATURE_DEGREE)
        named = {str(key).lstrip("-"): value for key, value in options.items()}
        return cls(solver, named, prefix, quadrature_degree)

    def given(self, name: str) -> str:
        """The value that the user has set for an option, here or in PETSc's database, or ``""``."""
        return str(self.options.get(name) or PETSc.Options(self.prefix).getString(name, ""))

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Keep the options in PETSc's database for the block, and leave it as it was."""
        database = PETSc.Options(self.prefix)
        values = {key: value for key, value in defaults.items() if not database.hasName(key)}
        values |= self.options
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

    def check_used(self, comm: Comm) -> None:
        """Raise if PETSc has not read one of the user's options, within :meth:`applied`."""
        used = reduce(comm, [option_used(self.prefix + key) for key in self.options], MPI.MAX)
        unused = [key for key, flag in zip(self.options, used, strict=True) if not flag]
        if unused:
            raise ValueError(
                f"PETSc did not use the petsc_options {unused}. Check their spelling, and that "
                'they apply to the solver; it can be fixed with solver="direct" or "multigrid".'
            )
