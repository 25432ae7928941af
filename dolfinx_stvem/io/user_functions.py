"""The user's own DOLFINx functions in a series."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_stvem.io.grid import LagrangeGrid
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.fields import Field
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of, warn
from dolfinx_stvem.util.parallel import on_any_rank

#: What users pass: a function, a list of functions with their own names, or a dict by name.
Functions: TypeAlias = fem.Function | Iterable[fem.Function] | Mapping[str, fem.Function]

_OWN_NAMES = "temperature", "heat_flux", "polytope", "indicator"


class UserFunction:
    """A function that a series holds under a name.

    Attributes:
        name: The name of its array.
        degree: The degree of the Lagrange cells that hold it. If that is 0, it is cell data.
    """

    def __init__(self, name: str, function: fem.Function) -> None:
        self.name = name
        self._field = Field(function)
        self._function = function
        self.degree = self._field.degree

    def may_jump(self, mesh: MeshData) -> bool:
        """Tell whether the pieces of a polytope may need different values at a common point."""
        continuous = self._function.ufl_element().sobolev_space == ufl.H1
        return self.degree > 0 and not (continuous and self._field.on_background(mesh))

    def values(self, grid: LagrangeGrid) -> Floats:
        """Read the present values at the points of a grid, or in its cells. This is collective."""
        mesh = grid.mesh
        dim = self._function.function_space.mesh.topology.dim
        if dim != mesh.dim:
            raise ValueError(
                f"functions: {self.name!r} is on a mesh of dimension {dim}, but the solution has "
                f"the dimension {mesh.dim}. Define it on mesh.background."
            )
        values, covered = self._field.in_pieces(mesh, grid.nodes() if self.degree else None)
        if not on_any_rank(mesh.comm, covered.any()):
            raise ValueError(
                f"functions: the mesh of {self.name!r} lies outside the body. Define the function "
                "on mesh.background, or on a mesh of the same domain."
            )
        if on_any_rank(mesh.comm, not covered.all()):
            warn(
                f"functions: the mesh of {self.name!r} covers only a part of the body. The series "
                "has NaN in the rest."
            )
        rows = grid.at_points(values) if self.degree else values[:, 0]
        return _as_in_vtk(rows, self._function.ufl_shape)


def user_functions(given: Functions, earlier: Iterable[UserFunction] = ()) -> list[UserFunction]:
    """Check a user's functions and their names, and list them after some earlier ones."""
    functions = list(earlier)
    for name, function in _with_names(given):
        hint = "Interpolate an expression into one first."
        instance_of("Each of functions", function, fem.Function, hint)
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise ValueError(f"functions: a name must be one line of text, not {name!r}.")
        if name in (*_OWN_NAMES, *(other.name for other in functions)):
            raise ValueError(
                f"functions: the series has another array with the name {name!r}. Set the "
                'Function\'s name, or pass a dict such as {"displacement": w}.'
            )
        functions.append(UserFunction(name, function))
    return functions


def _with_names(given: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(given, Mapping):
        return given.items()
    # A DOLFINx function counts as iterable, but cannot be iterated.
    several = isinstance(given, Iterable) and not isinstance(given, ufl.classes.Expr)
    return [(getattr(item, "name", ""), item) for item in (given if several else [given])]


def _as_in_vtk(rows: Floats, shape: tuple[int, ...]) -> Floats:
    """Pad vectors and square matrices with zeros to three dimensions, as VTK needs them."""
    if shape not in ((1,), (2,), (1, 1), (2, 2)):
        return rows
    widths = [(0, 0), *((0, 3 - size) for size in shape)]
    return np.pad(rows.reshape(len(rows), *shape), widths).reshape(len(rows), 3 ** len(shape))
