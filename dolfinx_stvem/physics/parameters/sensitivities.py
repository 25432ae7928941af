"""The derivatives of one number by the parameters of a problem, as the terms add to them.

The *weights* of an array are the derivatives of that number by its entries. To *pull* them *back*
is to turn them into the weights of what the array has been computed from.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.parameters.functions import FunctionWeights, summed_over_ranks
from dolfinx_stvem.physics.parameters.inputs import (
    Input,
    Parameter,
    describe,
    inputs_of,
    parameters_of,
    storage_key,
    values_of,
)
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm, check_same, collective, on_any_rank, reduce

_IN_A_CONDITION = (
    "there it decides the condition of a conditional, which may jump. Write a kink with max_value "
    "or min_value, and a switch with a smooth step such as tanh"
)


class Collector(Protocol):
    """A sum of weights over the slabs, which is pulled back only once."""

    def pull_back(self, total: Sensitivities) -> None:
        """Add to the derivatives, or to other collectors. This is collective."""


_C = TypeVar("_C", bound=Collector)


class Sensitivities:
    """The derivatives by some parameters, which start at zero. All methods are collective.

    Args:
        problems: The problem, and any whose results it has started from.
        parameters: Some of their constants and functions. Any other object is refused.
        comm: The ranks, each of which adds its own share.

    Attributes:
        parameters: The parameters.
        resolved_at_zero: The data whose rules have been refined for their derivative, wherever
            they vanish with their parameters.
    """

    def __init__(
        self, problems: Sequence[ProblemData], parameters: Sequence[Any], comm: Comm
    ) -> None:
        self.parameters: list[Parameter] = list(parameters)
        self.resolved_at_zero: set[Datum] = set()
        self._comm = comm
        self._keys = _checked_keys(self.parameters, comm)
        self._totals = {
            key: np.zeros(np.shape(values_of(parameter)))
            for key, parameter in zip(self._keys, self.parameters, strict=True)
        }
        inputs = list(inputs_of(list(problems)))
        held = dict.fromkeys(given for item in inputs for given in parameters_of(item))
        #: The key of each constant or function of the problem that has the values of a parameter.
        self._key_of = {g: key for g in held if (key := storage_key(g, comm)) in self._totals}
        #: The answers of :meth:`uses` so far.
        self._used: dict[Input, bool] = {}
        self._collectors: dict[tuple[Any, ...], Any] = {}
        #: The weights of each function, or derivative of one, in each expression.
        self._functions: dict[tuple[Any, Any], FunctionWeights] = {}
        self._refuse_unused()
        for item in inputs:
            symbolic = item.symbolic if isinstance(item, Datum) else None
            if symbolic and symbolic.is_compared(self._is_parameter):
                self.refuse(item, _IN_A_CONDITION)

    def uses(self, *inputs: Input) -> bool:
        """Tell whether any of some inputs holds a parameter. This does not communicate."""
        for item in inputs:
            if item not in self._used:
                self._used[item] = any(map(self._is_parameter, parameters_of(item)))
            if self._used[item]:
                return True
        return False

    def held_by(self, item: Input) -> list[Parameter]:
        """List the constants and functions of an input that are parameters."""
        return list(filter(self._is_parameter, parameters_of(item)))

    def refuse(self, item: Input, reason: str) -> None:
        """Raise an error if an input holds a parameter, given a clause with cause and remedy."""
        if keys := [self._key_of[given] for given in self.held_by(item)]:
            names = " or ".join(map(self._describe, dict.fromkeys(keys)))
            raise ValueError(f"gradient has no derivative by {names} in {item.name}: {reason}.")

    def add(self, datum: Datum, sites: Sites, times: Floats, weights: Floats) -> None:
        """Pull back the weights ``(times, components, points)`` of the values of a datum."""
        if not self.uses(datum):
            return
        symbolic = datum.symbolic
        assert symbolic is not None
        times, weights = datum.pull_back(sites, times, weights)
        pulled = symbolic.pull_back(
            sites, datum.name, times, weights.swapaxes(0, 1), self._is_parameter
        )
        for leaf, rows in pulled.items():
            if isinstance(leaf, fem.Constant):
                self.add_to_parameter(leaf, rows)
                continue
            if (symbolic, leaf) not in self._functions:
                field = symbolic.field_of(leaf, datum.name)
                self._functions[symbolic, leaf] = FunctionWeights(field, leaf)
            self._functions[symbolic, leaf].add(sites, rows)

    def add_steady(self, datum: Datum, sites: Sites, weights: Floats) -> None:
        """Collect weights of a scalar datum that is constant in time, at points that recur."""
        if self.uses(datum):
            self.collector(_PointWeights, datum, sites).weights += weights

    def add_to_parameter(self, given: Parameter, weights: npt.ArrayLike) -> None:
        """Add this rank's weights of the values of a parameter. This does not communicate."""
        total = self._totals[self._key_of[given]]
        total += np.reshape(weights, total.shape)

    def collector(self, kind: Callable[..., _C], *arguments: Hashable) -> _C:
        """Return the collector ``kind(*arguments)``, which is made at the first call with these.

        :meth:`derivatives` pulls the collectors back, so all ranks must make them in one order.
        """
        if (kind, *arguments) not in self._collectors:
            self._collectors[kind, *arguments] = kind(*arguments)
        return self._collectors[kind, *arguments]

    def derivatives(self) -> list[Floats]:
        """Return the sums over all ranks, each in the shape of its parameter's values."""
        while self._collectors:  # the latest ones first, as they may add to the earlier ones
            self._collectors.popitem()[1].pull_back(self)
        while self._functions:
            self.add_to_parameter(*self._functions.popitem()[1].of_coefficients())
        return [self._sum(*pair) for pair in zip(self.parameters, self._keys, strict=True)]

    def _sum(self, parameter: Parameter, key: Hashable) -> Floats:
        """Add up the ranks' shares of a derivative, and refuse one that is not finite."""
        if isinstance(parameter, fem.Constant):
            total = reduce(self._comm, self._totals[key])
        else:
            total = summed_over_ranks(parameter, self._totals[key], self._comm)
        if on_any_rank(self._comm, ~np.isfinite(total)):
            raise ValueError(
                f"The derivative by {self._describe(key)} is not finite. An expression that holds "
                "it has no slope at its present value, as a root or a power may have none at 0. "
                "Keep the parameter away from there, or add a small number under the root."
            )
        return total

    def _is_parameter(self, given: Parameter) -> bool:
        return given in self._key_of

    def _describe(self, key: Hashable) -> str:
        position = self._keys.index(key)
        return describe(self.parameters[position], position)

    def _refuse_unused(self) -> None:
        used = set(self._key_of.values())
        for key in self._keys:
            if key not in used:
                raise ValueError(
                    f"The problem does not use {self._describe(key)} so gradient has no derivative "
                    "by it. Give that very object to the problem, by itself or within from_ufl. A "
                    "copy of its value does not count, nor does a Python callable that reads it, "
                    "nor the time of from_ufl."
                )


class _PointWeights:
    """The weights of a scalar datum that is constant in time, at some points."""

    def __init__(self, datum: Datum, sites: Sites) -> None:
        self._datum = datum
        self._sites = sites
        self.weights = np.zeros(len(sites))

    def pull_back(self, total: Sensitivities) -> None:
        total.add(self._datum, self._sites, np.zeros(1), self.weights[None, None])


def _checked_keys(parameters: list[Any], comm: Comm) -> list[Hashable]:
    """Refuse anything but constants and functions, and return the :func:`storage_key` of each."""
    with collective(comm):
        for position, parameter in enumerate(parameters):
            if not isinstance(parameter, fem.Constant | fem.Function):
                raise TypeError(
                    f"parameters[{position}] must be a Constant or a Function of dolfinx.fem, not "
                    f"{parameter!r:.60}. Make one with the value, and give it to the problem."
                )
    check_same(comm, "parameters", tuple(isinstance(p, fem.Constant) for p in parameters))
    return [storage_key(parameter, comm) for parameter in parameters]
