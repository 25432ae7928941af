"""Checksums of a problem's constants and functions, which show whether the user has changed one."""

import zlib

from dolfinx import fem

from dolfinx_stvem.physics.parameters.inputs import inputs_of, parameters_of, values_of
from dolfinx_stvem.physics.problem import ProblemData


class Checksums:
    """The constants and the functions that a problem holds. This does not communicate."""

    def __init__(self, problem: ProblemData) -> None:
        self._held = [(item, given) for item in inputs_of(problem) for given in parameters_of(item)]

    def read(self) -> list[int]:
        """Return a checksum of the values that this rank has of each."""
        return [zlib.crc32(values_of(given).tobytes()) for _, given in self._held]

    def describe(self, position: int) -> str:
        """Name one of them, to start a sentence."""
        item, given = self._held[position]
        kind = f"The Function {given.name!r}" if isinstance(given, fem.Function) else "A Constant"
        return f"{kind} in {item.name}"
