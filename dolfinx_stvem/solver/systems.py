"""The assembled systems of a space for several steps."""

from dolfinx_stvem.solver.system import System

#: The systems that are kept have no more than so many solvers, which take up communicators.
_MOST_SOLVERS = 32

#: Their factors have no more than about so many numbers on a rank.
_MOST_NUMBERS = 3e7

#: The factors of a matrix have about this multiple of its entries, by dimension.
_FILL = {1: 1, 2: 6, 3: 25}


class Systems:
    """One system, and more for steps that come back. Call :meth:`close` on all ranks when done.

    Args:
        first: A system that is not yet assembled.
        keep: Whether to keep more than one, as far as they are small.
    """

    def __init__(self, first: System, keep: bool) -> None:
        space = first.operator.space
        solvers = 1
        numbers = _FILL[space.mesh.dim] * max(space.num_entries)
        if space.decouples:
            solvers = space.time_degree // 2 + 1
            numbers *= 2 / (space.time_degree + 1)
        self._room = min(_MOST_SOLVERS / solvers, _MOST_NUMBERS / numbers) if keep else 1
        #: The last one has been used last.
        self._systems = [first]
        self._assembled: set[float] = set()
        self._repeated: set[float] = set()

    def for_step(self, step: float) -> System:
        """Return a system whose matrix holds a step."""
        systems = self._systems
        known = [system for system in systems if system.inverse_step == 1 / step]
        if not known:
            known = [system for system in systems if system.inverse_step not in self._repeated]
            if not known and len(systems) + 1 <= self._room:
                systems.insert(0, systems[0].twin())
            known = known or systems[:1]
            known[0].assemble(1 / step)
            (self._repeated if 1 / step in self._assembled else self._assembled).add(1 / step)
        systems.remove(known[0])
        systems.append(known[0])
        return known[0]

    def close(self) -> None:
        """Release the PETSc objects."""
        for system in self._systems:
            system.close()
