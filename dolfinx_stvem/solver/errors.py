"""The errors with which a solve or a run can fail, and a hint that several messages share."""

from dolfinx_stvem.element.vem.schemes import Tensor
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.space.discretisation import Discretisation


def swing_hint(space: Discretisation) -> str:
    """Return a sentence to end a message about an overshoot, unless the scheme is the best one."""
    if space.scheme.name == Tensor.name:
        return ""
    return (
        f" With laws, latent heat or a moving front, the {space.scheme.name} scheme swings more "
        'than SlabSpace(mesh, degree, scheme="tensor") does.'
    )


class ConvergenceError(RuntimeError):
    """The linear solver or Newton's method has failed, or a tolerance cannot be met.

    Attributes:
        solution: If :func:`solve` raised this, the slabs that it has accepted, and else None.
    """

    solution: Solution | None = None


class ToleranceNotReached(ConvergenceError):
    """No shorter step and no finer mesh can meet a tolerance."""


class BudgetExceeded(ToleranceNotReached):
    """A tolerance would need more unknowns than the user allows."""


class NewtonFailure(ConvergenceError):
    """A nonlinear slab has not been solved. A shorter one may be.

    Attributes:
        cause: What has happened, as a part of a sentence.
        hint: What the user can do about it.
    """

    def __init__(self, cause: str, hint: str = "") -> None:
        super().__init__(f"{cause}. {hint}" if hint else cause)
        self.cause = cause
        self.hint = hint


class OutOfRange(NewtonFailure, ValueError):
    """The temperature has come where a law has no value that is allowed.

    If the user's function has raised an exception in Newton's method, that is the ``__cause__``. A
    run that shorter steps cannot save ends with that exception.
    """
