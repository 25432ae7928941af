"""The errors of quantities that a result knows."""

from collections.abc import Mapping

from dolfinx_stvem.physics.quantities import Quantity


def known_error(errors: Mapping[Quantity, float], quantity: Quantity) -> float:
    """Look up the error of a user's quantity, or raise an error that says how to get it."""
    if not isinstance(quantity, Quantity):
        raise TypeError(
            f"quantity must be one Probe, Mean, Maximum, Minimum or Power, not {quantity!r:.80}."
        )
    if not errors:
        raise ValueError(
            "Only a result of simulate knows its error. Call simulate(problem, mesh, times, "
            f"accuracy={{{quantity}: ...}}), or see estimate for the energy error of this result."
        )
    if quantity not in errors:
        raise ValueError(
            f"The error of {quantity} is unknown, since simulate has been asked only for "
            f"{', '.join(map(repr, errors))}. Add it to the accuracy. A marker counts as the same "
            "only if it is the same function."
        )
    return errors[quantity]
