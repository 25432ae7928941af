"""UFL expressions, evaluated with NumPy at any points, without loss of order or a compiler."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import special
from ufl import algorithms, classes

from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.compat import interpolation_points

_OPERATORS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


class Symbolic:
    """A UFL expression that serves as a datum, as :func:`from_ufl` returns it."""

    def __init__(self, expression: Any, time: fem.Constant | None = None) -> None:
        expression = ufl.as_ufl(expression)
        instance_of("expression", expression, classes.Expr, "Leave out the measure of a form.")
        if algorithms.extract_arguments(expression) or expression.ufl_free_indices:
            raise ValueError("Data cannot hold a test or trial function, or a free index.")
        self.shape: tuple[int, ...] = expression.ufl_shape
        self._components = [
            algorithms.expand_indices(
                algorithms.expand_derivatives(expression[index] if index else expression)
            )
            for index in np.ndindex(self.shape)
        ]
        constants = algorithms.extract_type(expression, classes.Constant)
        self.steady = time not in constants
        self._time = time
        self._constants = [c for c in constants if c is not time]
        self._functions = algorithms.extract_coefficients(expression)
        self._derived: dict[Any, tuple[fem.Function, fem.Expression]] = {}

    def inputs(self) -> list[Floats]:
        """Return the arrays that a user can change."""
        owned = [f.x.array[: f.x.index_map.size_local * f.x.block_size] for f in self._functions]
        return [*owned, *(constant.value for constant in self._constants)]

    def bind(self, sites: Sites, name: str) -> Callable[[float], Floats]:
        """Read the functions, which is collective, and return the values as a function of time."""
        fields = {leaf: self._read(leaf, sites, name) for leaf in self._leaves()}

        def at(t: float) -> Floats:
            @functools.cache
            def value(node: Any) -> Any:
                if isinstance(node, classes.ScalarValue | classes.Zero):
                    return float(node)
                if type(node) in _OPERATORS:
                    return _OPERATORS[type(node)](*map(value, node.ufl_operands))
                leaf, index = _unindexed(node)
                return t if leaf is self._time else fields[leaf][index]

            with np.errstate(all="ignore"):  # in the branch that a conditional does not take
                rows = [np.broadcast_to(value(c), sites.x.shape[1]) for c in self._components]
            value.cache_clear()
            return np.reshape(rows, (*self.shape, sites.x.shape[1]))

        return at

    def _leaves(self) -> list[Any]:
        """List what is not an operator or a number, in an order that all ranks agree on."""
        leaves: dict[Any, None] = {}
        seen = set()
        waiting = list(self._components)
        while waiting:
            node = waiting.pop()
            if node in seen or isinstance(node, classes.ScalarValue | classes.Zero):
                continue
            seen.add(node)
            if type(node) in _OPERATORS:
                waiting += node.ufl_operands
            else:
                leaves[_unindexed(node)[0]] = None
        return sorted(leaves, key=lambda leaf: getattr(leaf, "count", lambda: -1)())

    def _read(self, leaf: Any, sites: Sites, name: str) -> Floats:
        """Evaluate a leaf at the points."""
        if isinstance(leaf, classes.SpatialCoordinate):
            return sites.x
        if isinstance(leaf, classes.FacetNormal):
            return sites.normals
        if isinstance(leaf, fem.Constant):
            return np.array(leaf.value, dtype=float)
        function = leaf if isinstance(leaf, fem.Function) else self._interpolate(leaf)
        return sites.sample(function, name).reshape(*leaf.ufl_shape, sites.x.shape[1])

    def _interpolate(self, leaf: Any) -> fem.Function:
        """Turn a derivative of a function, or a geometric quantity, into a function."""
        if leaf not in self._derived:
            domain: Any = ufl.domain.extract_unique_domain(leaf)
            mesh = Mesh(domain.ufl_cargo(), domain)
            degree = algorithms.estimate_total_polynomial_degree(leaf)
            space = fem.functionspace(mesh, ("DG", degree, leaf.ufl_shape))
            dtype = mesh.geometry.x.dtype
            compiled = fem.Expression(leaf, interpolation_points(space.element), dtype=dtype)
            self._derived[leaf] = fem.Function(space, dtype=dtype), compiled
        function, compiled = self._derived[leaf]
        for operand in self._functions:
            operand.x.scatter_forward()
        function.interpolate(compiled)
        return function


def _unindexed(node: Any) -> tuple[Any, tuple[int, ...]]:
    """Split a node such as ``x[0]`` into its operand and its index."""
    if isinstance(node, classes.Indexed):
        return node.ufl_operands[0], tuple(int(i) for i in node.ufl_operands[1])
    return node, ()


def from_ufl(expression: Any, *, time: fem.Constant | None = None) -> Symbolic:
    """Use a UFL expression as a coefficient, a source, an initial datum or boundary data.

    Its ``Function`` and ``Constant`` objects are read anew on every slab. They may live on any
    mesh that covers the domain. Boundary data may use ``ufl.FacetNormal``.

    Args:
        expression: A scalar expression, or a matrix for the conductivity.
        time: The scalar constant in it that stands for time. Its own value is left alone.

    Returns:
        A datum for a :class:`HeatProblem` or a boundary condition.
    """
    if time is not None:
        instance_of("time", time, fem.Constant, "Pass the constant that stands for t.")
        if time.ufl_shape != ():
            raise ValueError(f"time must be a scalar Constant, not of shape {time.ufl_shape}.")
    return Symbolic(expression, time)
