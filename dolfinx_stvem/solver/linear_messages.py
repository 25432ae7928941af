"""The explanations of why a linear solve has failed, and the warning that it has ended early."""

from dolfinx_stvem.linalg.facet_solver import LinearSolution, TrueResidual
from dolfinx_stvem.linalg.options import LARGE_RESIDUAL, SINGLE_APPLICATION, Options
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.memory import SMALLER_SYSTEMS
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.util.checks import AccuracyWarnings

#: A residual below this share of the temperature is round-off, as the whole load of a body at rest.
_ROUND_OFF = 1e-12


def residual_warnings(
    residual: TrueResidual, temperature: float, options: Options
) -> AccuracyWarnings:
    """Say if the user's options have let a solve near a temperature end with a large residual."""
    is_round_off = residual.absolute <= _ROUND_OFF * abs(temperature)
    if residual.relative <= LARGE_RESIDUAL or is_round_off or not options.present:
        return {}
    return {
        "residual": (
            f"The linear solver has not converged, as it was ended by {options}. It has left "
            f"{residual.relative:.1g} of the residual, so the result can be far off. Make "
            "ksp_atol and ksp_rtol smaller, or leave them out."
        )
    }


def linear_failure(
    outcome: LinearSolution, settings: Settings, symmetric: bool, steady: bool
) -> Exception:
    """Say what has failed, with which of the user's options, and what helps.

    Args:
        outcome: The failed solve.
        settings: The choices for the solver.
        symmetric: Whether the matrices are symmetric.
        steady: Whether the solve is one for a steady state.
    """
    options = settings.options
    if outcome.refused and options.present:
        return options.refusal(outcome.failure)
    cause = f"the linear solver stopped with {outcome.failure}"
    if not outcome.refused:
        cause += f" after {outcome.iterations} iterations"
    if options.present:
        return ConvergenceError(f"{cause}, under {options}. {_remedy(settings, symmetric)}")
    if "memory" in outcome.failure and settings.solver != "direct":
        return ConvergenceError(f"{cause}. Try {SMALLER_SYSTEMS}")
    other = "multigrid" if settings.solver == "direct" else "direct"
    shorter = "" if steady or outcome.refused else ", or a shorter step"
    return ConvergenceError(f'{cause}. Try solver="{other}"{shorter}')


def _remedy(settings: Settings, symmetric: bool) -> str:
    """Name the likeliest change of the options that would help."""
    options = settings.options
    method, preconditioner = options.given("ksp_type"), options.given("pc_type")
    if not symmetric and preconditioner in ("cholesky", "icc"):
        return f'The matrix is not symmetric, which "{preconditioner}" needs. Try pc_type="lu"'
    if options.single_application and settings.solver != "direct":
        return (
            f'ksp_type="{method}" applies the preconditioner only once, so that must be exact. '
            'Try ksp_type="gmres", or pc_type="lu" without further options'
        )
    if not symmetric and method not in ("", *SINGLE_APPLICATION) and "gmres" not in method:
        return (
            'The matrix is not symmetric, which methods such as "cg" and "minres" need. '
            'Try ksp_type="gmres"'
        )
    if settings.solver == "direct":
        return 'Try it without these options, or with solver="multigrid"'
    return "Try a larger ksp_max_it, a larger ksp_rtol or another pc_type, or leave the options out"
