"""UFL expressions, evaluated with NumPy at any points, without loss of order or a compiler."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import algorithms, classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.physics.fields import Field
from dolfinx_stvem.physics.operations import Operations, unindexed
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import IN_CACHE, Floats, chunks
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.compat import interpolation_points

#: The UFL types that have a value only on facets or as a mean, and none at a point of a cell.
_NOT_POINTWISE = (
    classes.Restricted,
    classes.CellAvg,
    classes.FacetAvg,
    classes.GeometricFacetQuantity,
)


class Symbolic:
    """A UFL expression that serves as a datum, as :func:`from_ufl` returns it.

    Attributes:
        shape: The shape of its values.
        constant_in_time: Whether it does without the time.
        functions: Its DOLFINx functions.
        constants: Its DOLFINx constants, apart from the time.
    """

    def __init__(self, expression: Any, time: fem.Constant | None = None) -> None:
        expression = ufl.as_ufl(expression)
        instance_of("expression", expression, classes.Expr, "Leave out the measure of a form.")
        if algorithms.extract_arguments(expression) or expression.ufl_free_indices:
            raise ValueError("Data cannot hold a test or trial function, or a free index.")
        self.shape: tuple[int, ...] = expression.ufl_shape
        self._components = [_scalar(expression, index) for index in np.ndindex(self.shape)]
        self._operations = Operations(self._components)
        self._leaves = self._operations.leaves
        constants = algorithms.extract_type(expression, classes.Constant)
        self.constant_in_time = time not in constants
        self._time = time
        self.constants = sorted(constants - {time}, key=classes.Constant.count)
        self.functions = algorithms.extract_coefficients(expression)
        for leaf in (*self.constants, *self.functions):
            if not isinstance(leaf, fem.Constant | fem.Function):
                raise TypeError(f"{leaf} has no values. Use a Constant or Function of dolfinx.fem.")
        self._fields = {function: Field(function) for function in self.functions}
        self._derived: dict[Any, tuple[fem.Function, fem.Expression]] = {}

    def inputs(self) -> list[Floats]:
        """Return the arrays that a user can change."""
        owned = [f.x.array[: f.x.index_map.size_local * f.x.block_size] for f in self.functions]
        nodes = [f.function_space.mesh.geometry.x for f in self.functions]
        return [*owned, *nodes, *(constant.value for constant in self.constants)]

    def is_resolved_by(self, mesh: Mesh | None) -> bool:
        """Tell whether the expression is the same everywhere, or is one function on a mesh."""
        if all(isinstance(leaf, fem.Constant) for leaf in self._leaves):
            return True
        if mesh is None:
            return False
        leaves = {unindexed(component)[0] for component in self._components}
        return all(f in self._fields and bg.same_mesh(f.function_space.mesh, mesh) for f in leaves)

    def degree_in_space(self, mesh: Mesh | None) -> float:
        """Return the polynomial degree on each cell of a mesh, or infinity if there is none."""

        def of_leaf(leaf: Any) -> float:
            if isinstance(leaf, fem.Constant):
                return 0
            if isinstance(leaf, classes.SpatialCoordinate):
                return 1
            hosts = [f.function_space.mesh for f in algorithms.extract_coefficients(leaf)]
            if mesh is None or not hosts or not all(bg.same_mesh(host, mesh) for host in hosts):
                return math.inf
            return float(algorithms.estimate_total_polynomial_degree(leaf))

        return self._operations.degree(of_leaf)

    @functools.cached_property
    def degree_in_time(self) -> float:
        """The polynomial degree in time, or infinity if there is none."""
        return self._operations.degree(lambda leaf: float(leaf is self._time))

    def bind(self, sites: Sites, name: str, strict: bool) -> Callable[[Floats], Floats]:
        """Read the functions, which is collective, and return the values as a function of times."""
        fields = {leaf: self._read(leaf, sites, name, strict) for leaf in self._leaves}

        def at(times: Floats) -> Floats:
            results = self._operations.evaluate(self._at_times(fields, times))
            rows = np.empty((len(results), len(times), len(sites)))
            for row, result in zip(rows, results, strict=True):
                row[:] = result
            return rows.reshape(*self.shape, len(times) * len(sites))

        return at

    def pull_back(
        self, sites: Sites, name: str, times: Floats, weights: Floats, wanted: Callable[[Any], bool]
    ) -> dict[Any, Floats]:
        """Turn weights of the values into weights of some leaves. This is collective.

        Args:
            sites: The points.
            name: The name of the datum, for messages.
            times: The times.
            weights: The weights ``(components, times, points)`` of the values.
            wanted: It tells whether a constant or a function of the expression is of interest.

        Returns:
            For each wanted constant, the weights of its entries. For each wanted function, and each
            derivative of one, the weights of its components at the points.
        """
        leaves = self._holding(wanted)
        read = self._leaves if self._operations.has_operators else ()
        fields = {leaf: self._read(leaf, sites, name, strict=False) for leaf in read}
        totals = {}
        for leaf in leaves:
            of_points = () if isinstance(leaf, fem.Constant) else (len(sites),)
            totals[leaf] = np.zeros(leaf.ufl_shape + of_points)
        for part in chunks(len(times), IN_CACHE * len(sites)):
            values = self._at_times(fields, times[part])
            for leaf, index, rows in self._operations.pull_back(values, weights[:, part], leaves):
                totals[leaf][index] += rows.sum(None if isinstance(leaf, fem.Constant) else 0)
        return totals

    def slope_at(self, zeros: Sequence[Any]) -> "Symbolic":
        """Return the derivative of a scalar, as the zeros of some constants and functions rise."""
        return _Slope(self, zeros)

    @property
    def is_diagonal(self) -> bool:
        """Whether the expression is a scalar, or a matrix with plain zeros beside its diagonal."""
        dim = round(len(self._components) ** 0.5)
        beside = (component for i, component in enumerate(self._components) if i % (dim + 1))
        return all(isinstance(component, classes.Zero) for component in beside)

    def is_compared(self, wanted: Callable[[Any], bool]) -> bool:
        """Tell whether the condition of a conditional holds a wanted constant or function."""
        return self._operations.compares(self._holding(wanted))

    def field_of(self, leaf: Any, name: str) -> Field:
        """Return the function whose values a leaf has. This is collective."""
        if not isinstance(leaf, fem.Function) and leaf not in self._derived:
            self._interpolate(leaf, name)
        return self._fields[self._derived[leaf][0] if leaf in self._derived else leaf]

    def _holding(self, wanted: Callable[[Any], bool]) -> list[Any]:
        """Return the leaves that are wanted constants or functions, or derivatives of those."""
        return [leaf for leaf, given in self._given.items() if wanted(given)]

    @functools.cached_property
    def _given(self) -> dict[Any, Any]:
        """The constant or the function of the user's that each leaf stands for, if it has one."""
        given: dict[Any, Any] = {}
        for leaf in self._leaves:
            if functions := algorithms.extract_coefficients(leaf):
                given[leaf] = functions[0]
            elif isinstance(leaf, fem.Constant) and leaf is not self._time:
                given[leaf] = leaf
        return given

    def _at_times(self, fields: dict[Any, Floats], times: Floats) -> dict[Any, Floats]:
        """Give the leaf that stands for the time a column of some times."""
        return fields | {self._time: times[:, None]}

    def _read(self, leaf: Any, sites: Sites, name: str, strict: bool) -> Floats:
        """Evaluate a leaf at the points."""
        if isinstance(leaf, classes.SpatialCoordinate):
            return sites.x
        if isinstance(leaf, classes.FacetNormal):
            return sites.normals
        if isinstance(leaf, fem.Constant):
            return np.asarray(leaf.value).astype(float, casting="same_kind")
        function = leaf if isinstance(leaf, fem.Function) else self._interpolate(leaf, name)
        values = self._fields[function].sample(sites, name, strict)
        return values.reshape(*leaf.ufl_shape, len(sites))

    def _interpolate(self, leaf: Any, name: str) -> fem.Function:
        """Turn a derivative of a function, or a geometric quantity, into a function."""
        if leaf not in self._derived:
            if isinstance(leaf, _NOT_POINTWISE):
                raise ValueError(
                    f"{name} holds a {type(leaf).__name__}, which has no value at a point of a "
                    "cell. Compute it with DOLFINx, and pass the Function that holds the result."
                )
            domain: Any = ufl.domain.extract_unique_domain(leaf)
            mesh = Mesh(domain.ufl_cargo(), domain)
            require_communicators(mesh.comm)
            degree = algorithms.estimate_total_polynomial_degree(leaf)
            space = fem.functionspace(mesh, ("DG", degree, leaf.ufl_shape))
            dtype = mesh.geometry.x.dtype
            compiled = fem.Expression(leaf, interpolation_points(space.element), dtype=dtype)
            function = fem.Function(space, dtype=dtype)
            self._derived[leaf] = function, compiled
            self._fields[function] = Field(function)
        function, compiled = self._derived[leaf]
        for operand in self.functions:
            operand.x.scatter_forward()
        function.interpolate(compiled)
        return function


class _Slope(Symbolic):
    """The result of :meth:`Symbolic.slope_at`, with 0 where there is no derivative."""

    def __init__(self, symbolic: Symbolic, zeros: Sequence[Any]) -> None:
        vars(self).update(vars(symbolic))
        self._rising = self._holding(set(zeros).__contains__)

    def bind(self, sites: Sites, name: str, strict: bool) -> Callable[[Floats], Floats]:
        fields = {leaf: self._read(leaf, sites, name, strict) for leaf in self._leaves}

        def at(times: Floats) -> Floats:
            ones, total = np.ones((1, len(times), len(sites))), np.zeros((len(times), len(sites)))
            slopes = self._operations.pull_back(self._at_times(fields, times), ones, self._rising)
            for leaf, index, rows in slopes:
                total += np.where(np.isfinite(rows) & (fields[leaf][index] == 0), rows, 0)
            return total.ravel()

        return at


def _scalar(expression: Any, index: tuple[int, ...]) -> Any:
    """Write a component of an expression with scalar operators alone."""
    expanded = algorithms.expand_derivatives(expression[index] if index else expression)
    return algorithms.expand_indices(map_expr_dag(_WithoutVariables(), expanded))


class _WithoutVariables(MultiFunction):
    """A map that replaces each ``ufl.variable``, which may hide the time, by its content."""

    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Any, content: Any, label: Any) -> Any:
        return content


def from_ufl(expression: Any, *, time: fem.Constant | None = None) -> Symbolic:
    """Use a UFL expression as a coefficient, a source, an initial datum or boundary data.

    The expression's ``Function`` and ``Constant`` objects are read anew on every slab. They may
    live on any mesh that covers the domain. Boundary data may use ``ufl.FacetNormal``.

    Args:
        expression: A scalar expression, or a matrix for the conductivity.
        time: The scalar constant that stands for time in the expression. Its value is not changed.

    Returns:
        A datum for a :class:`HeatProblem` or a boundary condition.
    """
    if time is not None:
        instance_of("time", time, fem.Constant, "Pass the constant that stands for t.")
        if time.ufl_shape != ():
            raise ValueError(f"time must be a scalar Constant, not of shape {time.ufl_shape}.")
    return Symbolic(expression, time)
