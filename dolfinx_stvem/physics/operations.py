"""Scalar UFL expressions as a list of NumPy operations, with their derivatives in reverse mode."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from ufl import classes

from dolfinx_stvem.util.arrays import Floats

#: Each operator's function, followed by its derivative by each operand. A derivative takes the
#: result and then the operands. An operand without one, such as a condition, has None.
_OPERATORS: dict[type, tuple[Any, ...]] = {
    classes.Sum: (np.add, lambda *_: 1, lambda *_: 1),
    classes.Product: (np.multiply, lambda _, a, b: b, lambda _, a, b: a),
    classes.Division: (np.divide, lambda _, a, b: 1 / b, lambda y, a, b: -y / b),
    classes.Power: (
        np.float_power,
        lambda _, a, b: b * np.float_power(a, b - 1),
        lambda y, a, b: special.xlogy(y, a),
    ),
    classes.Abs: (np.abs, lambda _, a: np.sign(a)),
    classes.Conj: (np.conj, lambda *_: 1),
    classes.Real: (np.real, lambda *_: 1),
    classes.Imag: (np.imag, lambda *_: 0),
    classes.Sqrt: (np.sqrt, lambda y, a: 0.5 / y),
    classes.Exp: (np.exp, lambda y, a: y),
    classes.Ln: (np.log, lambda _, a: 1 / a),
    classes.Sin: (np.sin, lambda _, a: np.cos(a)),
    classes.Cos: (np.cos, lambda _, a: -np.sin(a)),
    classes.Tan: (np.tan, lambda y, a: 1 + y * y),
    classes.Sinh: (np.sinh, lambda _, a: np.cosh(a)),
    classes.Cosh: (np.cosh, lambda _, a: np.sinh(a)),
    classes.Tanh: (np.tanh, lambda y, a: 1 - y * y),
    classes.Asin: (np.arcsin, lambda _, a: 1 / np.sqrt(1 - a * a)),
    classes.Acos: (np.arccos, lambda _, a: -1 / np.sqrt(1 - a * a)),
    classes.Atan: (np.arctan, lambda _, a: 1 / (1 + a * a)),
    classes.Atan2: (
        np.arctan2,
        lambda _, a, b: b / (a * a + b * b),
        lambda _, a, b: -a / (a * a + b * b),
    ),
    classes.Erf: (special.erf, lambda _, a: 2 / np.sqrt(np.pi) * np.exp(-a * a)),
    classes.BesselJ: (special.jv, None, lambda _, order, a: special.jvp(order, a)),
    classes.BesselY: (special.yv, None, lambda _, order, a: special.yvp(order, a)),
    classes.BesselI: (special.iv, None, lambda _, order, a: special.ivp(order, a)),
    classes.BesselK: (special.kv, None, lambda _, order, a: special.kvp(order, a)),
    classes.MinValue: (np.minimum, lambda _, a, b: _step(b - a), lambda _, a, b: _step(a - b)),
    classes.MaxValue: (np.maximum, lambda _, a, b: _step(a - b), lambda _, a, b: _step(b - a)),
    classes.Conditional: (np.where, None, lambda _, c, a, b: c, lambda _, c, a, b: ~c),
    classes.EQ: (np.equal,),
    classes.NE: (np.not_equal,),
    classes.LT: (np.less,),
    classes.LE: (np.less_equal,),
    classes.GT: (np.greater,),
    classes.GE: (np.greater_equal,),
    classes.AndCondition: (np.logical_and,),
    classes.OrCondition: (np.logical_or,),
    classes.NotCondition: (np.logical_not,),
}

_DERIVATIVES = {operator: derivatives for operator, *derivatives in _OPERATORS.values()}


class _Step(NamedTuple):
    """An operator on the results of some earlier steps, or else a component of a leaf."""

    operator: Any
    operands: tuple[int, ...]
    leaf: Any = None


class Operations:
    """The distinct steps that compute some scalars, which have scalar operators alone.

    Attributes:
        leaves: The nodes other than operators and numbers, in an order that all ranks agree on.
        has_operators: Whether any scalar is more than a number or a component of a leaf.
    """

    def __init__(self, scalars: Sequence[Any]) -> None:
        self._steps, self._results = _in_steps(scalars)
        #: The last step that needs each result. Freeing it there keeps the others in the cache.
        self._last_uses = {
            i: n for n, step in enumerate(self._steps) if step.operator for i in step.operands
        } | dict.fromkeys(self._results, -1)
        leaves = {step.leaf: None for step in self._steps if step.leaf is not None}
        self.leaves = sorted(leaves, key=lambda leaf: getattr(leaf, "count", lambda: -1)())
        self.has_operators = any(step.operator and step.operands for step in self._steps)

    def evaluate(self, leaves: Mapping[Any, Floats]) -> list[Any]:
        """Compute the scalars from the values of the leaves, which broadcast together."""
        values = self._run(leaves, self._last_uses)
        return [values[result] for result in self._results]

    def pull_back(
        self, leaves: Mapping[Any, Floats], weights: Floats, wanted: Sequence[Any]
    ) -> Iterator[tuple[Any, tuple[int, ...], Floats]]:
        """Turn weights of the scalars into those of some leaves, in one pass for all of them.

        Args:
            leaves: The values of the leaves, which are not read unless there are operators.
            weights: An array of weights for each scalar.
            wanted: The leaves.

        Yields:
            A leaf, the index of one of its components, and the weights of that.
        """
        values = self._run(leaves, {}) if self.has_operators else []
        depends = self._depends_on(wanted)
        totals: dict[int, Floats] = {}
        for result, rows in zip(self._results, weights, strict=True):
            totals[result] = totals.get(result, 0) + rows
        for number, (operator, operands, leaf) in reversed(list(enumerate(self._steps))):
            if not depends[number] or (rows := totals.pop(number, None)) is None:
                continue
            if leaf is not None:
                yield leaf, operands, rows
                continue
            for i, derivative in zip(operands, _DERIVATIVES[operator], strict=True):
                if derivative and depends[i]:
                    arguments = (np.asarray(values[j]) for j in (number, *operands))
                    totals[i] = totals.get(i, 0) + _chain(rows, derivative, *arguments)

    def compares(self, wanted: Sequence[Any]) -> bool:
        """Tell whether the condition of a conditional depends on any of some leaves."""
        depends = self._depends_on(wanted)
        return any(depends[s.operands[0]] for s in self._steps if s.operator is np.where)

    def degree(self, of_leaf: Callable[[Any], float]) -> float:
        """Bound the polynomial degree of the scalars, given that of each leaf."""
        degrees: list[float] = []
        for operator, operands, leaf in self._steps:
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
                exponent = self._steps[operands[1]]
                is_number = exponent.leaf is None and not exponent.operands
                if is_number and (power := exponent.operator()) > 0 and power.is_integer():
                    degree = given[0] * power
            degrees.append(degree)
        return max(degrees[i] for i in self._results)

    def _run(self, leaves: Mapping[Any, Floats], last_uses: Mapping[int, int]) -> list[Any]:
        """Return the result of each step, with None in place of those that have a last use."""
        values: list[Any] = [None] * len(self._steps)
        with np.errstate(all="ignore"):  # in the branch that a conditional does not take
            for number, (operator, operands, leaf) in enumerate(self._steps):
                if leaf is not None:
                    values[number] = leaves[leaf][operands]
                    continue
                values[number] = operator(*(values[i] for i in operands))
                for i in operands:
                    values[i] = None if last_uses.get(i) == number else values[i]
        return values

    def _depends_on(self, wanted: Sequence[Any]) -> list[bool]:
        """Tell for each step whether its result depends on any of some leaves."""
        leaves = set(wanted)
        depends: list[bool] = []
        for _, operands, leaf in self._steps:
            depends.append(any(depends[i] for i in operands) if leaf is None else leaf in leaves)
        return depends


def _chain(weights: Floats, derivative: Callable[..., Any], *arguments: Floats) -> Floats:
    """Multiply weights by a derivative. That need not exist where they are zero."""
    with np.errstate(all="ignore"):
        slopes = derivative(*arguments)
        product = weights * slopes
    return product if np.isfinite(slopes).all() else np.where(weights == 0, 0, product)


def _step(gaps: Floats) -> Floats:
    """Return 1 for positive numbers and 0 for negative ones. A tie gets the mean of the two."""
    return np.heaviside(gaps, 0.5)


def _in_steps(scalars: Sequence[Any]) -> tuple[list[_Step], list[int]]:
    """List the distinct steps that compute some scalars, and the number of each one's last step."""
    numbers: dict[_Step, int] = {}
    constants: dict[float, Any] = {}

    @functools.cache
    def number(node: Any) -> int:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            step = _Step(constants.setdefault(float(node), functools.partial(float, node)), ())
        elif type(node) in _OPERATORS:
            step = _Step(_OPERATORS[type(node)][0], tuple(map(number, node.ufl_operands)))
        else:
            leaf, index = unindexed(node)
            step = _Step(None, index, leaf)
        return numbers.setdefault(step, len(numbers))

    results = [number(scalar) for scalar in scalars]
    return list(numbers), results


def unindexed(node: Any) -> tuple[Any, tuple[int, ...]]:
    """Split a node such as ``x[0]`` into its operand and its index."""
    if isinstance(node, classes.Indexed):
        return node.ufl_operands[0], tuple(int(i) for i in node.ufl_operands[1])
    return node, ()
