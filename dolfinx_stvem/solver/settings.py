"""The user's choices for the solve on one space."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from inspect import signature
from typing import Any

from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.solver.costs import ChangeOver
from dolfinx_stvem.util.checks import MAX_QUADRATURE_DEGREE, instance_of, one_of, whole_number


@dataclass(frozen=True)
class Settings:
    """The checked arguments of ``march``, and what has been decided from them.

    Attributes:
        solver: The name of the solver. It is ``"custom"`` for a preconditioner of the user's.
        options: The options for the linear solver.
        newton_options: The options for the SNES, and for its own KSP.
        tolerance: The relative residual at which an iterative solver stops.
        has_fallback: Whether the other solver takes over if this one cannot solve a system.
        change_over: The rule by which multigrid gives way even before it fails, if there is one.
        preconditions: Whether the solver only serves an outer iteration, which judges the result.
    """

    solver: str
    options: Options
    newton_options: Options
    quadrature_degree: int | None
    tolerance: float = 1e-9
    has_fallback: bool = False
    change_over: ChangeOver | None = None
    preconditions: bool = False

    @property
    def all_options(self) -> Options:
        """The options for the linear solver and for the SNES together."""
        return Options({**self.options.values, **self.newton_options.values}, self.options.prefix)

    @classmethod
    def checked(
        cls,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        quadrature_degree: int | None = None,
    ) -> Settings:
        """Check and convert the arguments as the user gives them."""
        one_of("solver", solver, ("auto", "direct", "multigrid"))
        options = {} if petsc_options is None else petsc_options
        prefix = petsc_options_prefix or "stvem_"
        instance_of("petsc_options", options, Mapping, 'An example is {"ksp_rtol": 1e-10}.')
        instance_of("petsc_options_prefix", prefix, str)
        if not prefix.isidentifier():
            raise ValueError(
                f"petsc_options_prefix must be a word such as 'heat_', not {prefix!r}."
            )
        if quadrature_degree is not None:
            whole_number("quadrature_degree", quadrature_degree, 1, MAX_QUADRATURE_DEGREE)
        values = dict(Options.of(options, prefix).values)
        newton = {key: values.pop(key) for key in list(values) if key.startswith("snes_")}
        return cls(solver, Options(values, prefix), Options(newton, prefix), quadrature_degree)

    @classmethod
    def keywords(cls) -> list[str]:
        """Return the names of the arguments of :meth:`checked`."""
        return list(signature(cls.checked).parameters)

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any], refusal: str) -> Settings:
        """Check the further keyword arguments of a function, and refuse those that are unknown.

        Args:
            given: The arguments.
            refusal: The end of the message that starts with "... is no argument of".
        """
        for name in given:
            if name not in cls.keywords():
                raise TypeError(f"{name!r} is no argument of {refusal}")
        return cls.checked(**given)
