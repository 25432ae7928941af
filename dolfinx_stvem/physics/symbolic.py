"""UFL expressions, evaluated with NumPy at any points, without loss of order or a compiler."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import special
from ufl import algorithms, classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.physics.fields import Field
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.communicators import require_communicators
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


#: The UFL types that have a value only on facets or as a mean, and none at a point of a cell.
_NOT_POINTWISE = (
    classes.Restricted,
    classes.CellAvg,
    classes.FacetAvg,
    classes.GeometricFacetQuantity,
)


class Symbolic:
    """A UFL expression that serves as a datum, as :func:`from_ufl` returns it."""

    def __init__(self, expression: Any, time: fem.Constant | None = None) -> None:
        expression = ufl.as_ufl(expression)
        instance_of("expression", expression, classes.Expr, "Leave out the measure of a form.")
        if algorithms.extract_arguments(expression) or expression.ufl_free_indices:
            raise ValueError("Data cannot hold a test or trial function, or a free index.")
        self.shape: tuple[int, ...] = expression.ufl_shape
        self._components = [_scalar(expression, index) for index in np.ndindex(self.shape)]
        self._steps, self._results = _in_steps(self._components)
        #: The last step that needs each result. Freeing it there keeps the others in the cache.
        self._last_uses = {
            i: n for n, step in enumerate(self._steps) if step.operator for i in step.operands
        } | dict.fromkeys(self._results, -1)
        leaves = {step.leaf: None for step in self._steps if step.leaf is not None}
        #: The nodes other than operators and numbers, in an order that all ranks agree on.
        self._leaves = sorted(leaves, key=lambda leaf: getattr(leaf, "count", lambda: -1)())
        constants = algorithms.extract_type(expression, classes.Constant)
        self.constant_in_time = time not in constants
        self._time = time
        self._constants = sorted(constants - {time}, key=classes.Constant.count)
        self.functions = algorithms.extract_coefficients(expression)
        for leaf in (*self._constants, *self.functions):
            if not isinstance(leaf, fem.Constant | fem.Function):
                raise TypeError(f"{leaf} has no values. Use a Constant or Function of dolfinx.fem.")
        self._fields = {function: Field(function) for function in self.functions}
        self._derived: dict[Any, tuple[fem.Function, fem.Expression]] = {}

    def inputs(self) -> list[Floats]:
        """Return the arrays that a user can change."""
        owned = [f.x.array[: f.x.index_map.size_local * f.x.block_size] for f in self.functions]
        nodes = [f.function_space.mesh.geometry.x for f in self.functions]
        return [*owned, *nodes, *(constant.value for constant in self._constants)]

    def is_resolved_by(self, mesh: Mesh | None) -> bool:
        """Tell whether the expression is the same everywhere, or is one function on a mesh."""
        if all(isinstance(leaf, fem.Constant) for leaf in self._leaves):
            return True
        if mesh is None:
            return False
        leaves = {_unindexed(component)[0] for component in self._components}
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

        return _degree(self._steps, self._results, of_leaf)

    @functools.cached_property
    def degree_in_time(self) -> float:
        """The polynomial degree in time, or infinity if there is none."""
        return _degree(self._steps, self._results, lambda leaf: float(leaf is self._time))

    def bind(self, sites: Sites, name: str, strict: bool) -> Callable[[Floats], Floats]:
        """Read the functions, which is collective, and return the values as a function of times."""
        fields = {leaf: self._read(leaf, sites, name, strict) for leaf in self._leaves}

        def at(times: Floats) -> Floats:
            values: list[Any] = [None] * len(self._steps)
            with np.errstate(all="ignore"):  # in the branch that a conditional does not take
                for number, (operator, operands, leaf) in enumerate(self._steps):
                    if leaf is not None:
                        is_time = leaf is self._time
                        values[number] = times[:, None] if is_time else fields[leaf][operands]
                        continue
                    values[number] = operator(*(values[i] for i in operands))
                    for i in operands:
                        values[i] = None if self._last_uses[i] == number else values[i]
            rows = np.empty((len(self._results), len(times), len(sites)))
            for row, result in zip(rows, self._results, strict=True):
                row[:] = values[result]
            return rows.reshape(*self.shape, len(times) * len(sites))

        return at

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


class _Operation(NamedTuple):
    """An operator on the results of some earlier steps, or else a component of a leaf."""

    operator: Any
    operands: tuple[int, ...]
    leaf: Any = None


def _in_steps(components: list[Any]) -> tuple[list[_Operation], list[int]]:
    """List the distinct steps that compute some scalars, and the number of each one's last step."""
    numbers: dict[_Operation, int] = {}
    constants: dict[float, Any] = {}

    @functools.cache
    def number(node: Any) -> int:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            step = _Operation(constants.setdefault(float(node), functools.partial(float, node)), ())
        elif type(node) in _OPERATORS:
            step = _Operation(_OPERATORS[type(node)], tuple(map(number, node.ufl_operands)))
        else:
            leaf, index = _unindexed(node)
            step = _Operation(None, index, leaf)
        return numbers.setdefault(step, len(numbers))

    results = [number(component) for component in components]
    return list(numbers), results


def _degree(steps: list[_Operation], results: list[int], of_leaf: Callable[[Any], float]) -> float:
    """Bound the polynomial degree of the results of some steps, given that of each leaf."""
    degrees: list[float] = []
    for operator, operands, leaf in steps:
        if leaf is not None:
            degrees.append(of_leaf(leaf))
            continue
        given = [degrees[i] for i in operands]
        degree = math.inf
        if operator is np.add or not any(given) or (operator is np.where and given[0] == 0):
            degree = max(given, default=0)
        elif operator is np.multiply or (operator is np.divide and given[1] == 0):
            degree = sum(given)
        elif operator is np.float_power:
            exponent = steps[operands[1]]
            is_number = exponent.leaf is None and not exponent.operands
            if is_number and (power := exponent.operator()) > 0 and power.is_integer():
                degree = given[0] * power
        degrees.append(degree)
    return max(degrees[i] for i in results)


def _scalar(expression: Any, index: tuple[int, ...]) -> Any:
    """Write a component of an expression with scalar operators alone."""
    expanded = algorithms.expand_derivatives(expression[index] if index else expression)
    return algorithms.expand_indices(map_expr_dag(_WithoutVariables(), expanded))


class _WithoutVariables(MultiFunction):
    """A map that replaces each ``ufl.variable``, which may hide the time, by its content."""

    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Any, content: Any, label: Any) -> Any:
        return content


def _unindexed(node: Any) -> tuple[Any, tuple[int, ...]]:
    """Split a node such as ``x[0]`` into its operand and its index."""
    if isinstance(node, classes.Indexed):
        return node.ufl_operands[0], tuple(int(i) for i in node.ufl_operands[1])
    return node, ()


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
