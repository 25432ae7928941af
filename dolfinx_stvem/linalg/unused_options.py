"""The report of the user's options that a solve has not read, by PETSc's own record."""

from dataclasses import replace

from petsc4py import PETSc

from dolfinx_stvem.linalg.options import Options, petsc_message
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.parallel import Comm, collective

#: The prefixes of the components that depend on the mesh and on the number of ranks. An unused
#: option of theirs may be valid, and serve another run of the same program.
_VARYING = "mg_", "pc_mg_", "pc_factor_", "mat_"


def report_unused(comm: Comm, options: Options, unused: list[str], solver: str) -> None:
    """Refuse the options that are surely wrong, and warn of the others. This is collective.

    Args:
        comm: The ranks.
        options: The user's options.
        unused: The names of those that the first solve has not read on any rank.
        solver: The solver in use.
    """
    if unused:  # the user may not know whether there will be an iteration
        with collective(comm):
            unused = _unknown_to_an_iteration(options, unused)
    kind = f'pc_type="{options.given("pc_type")}"' if solver == "custom" else f'solver="{solver}"'
    advice = f"Check their spelling, and that they apply to {kind} and to your other types"
    if wrong := [name for name in unused if not name.startswith(_VARYING)]:
        raise ValueError(f"PETSc did not use the petsc_options {wrong}. {advice}.")
    if unused:
        warn(f"PETSc did not use the petsc_options {unused}. {advice} on this number of ranks.")


def _unknown_to_an_iteration(options: Options, names: list[str]) -> list[str]:
    """Return those of some options that a Krylov method does not read either."""
    asked = replace(options, values={name: options.values[name] for name in names})
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOptionsPrefix(options.prefix)
    try:
        with asked.applied({"ksp_type": "gmres", "ksp_guess_type": "pod", "pc_type": "none"}):
            ksp.setFromOptions()
            return asked.unused(PETSc.COMM_SELF.tompi4py())
    except PETSc.Error as error:
        raise asked.refusal(petsc_message(error)) from None
    finally:
        ksp.destroy()
