"""Bring the environment of ``./run`` up to date and print its folder.

Usage: ``python3 setup_env.py [EXTRA...]``

This file has to run on Python 3.8, to find a newer one.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import sys

from environments import (
    CONDA_FILE,
    MANAGERS,
    OTHER_WAYS,
    PINS,
    ROOT,
    Conda,
    Environment,
    Layer,
    Wheel,
    active_dolfinx,
    call,
    digest,
    fail,
    package_manager,
)

SUPPORTED = ("0.9.", "0.10.", "0.11.")


def choose() -> tuple[Environment, str]:
    """Return the environment to use, and why if that is not the first choice."""
    conda, wheel = Conda(), Wheel()
    kinds = {"conda": conda, "wheel": wheel}
    asked = os.environ.get("STVEM_DOLFINX")
    if asked:
        if asked not in kinds:
            fail(f"STVEM_DOLFINX must be conda or wheel, or empty, not {asked!r}.")
        return kinds[asked], ""
    for own in (conda, wheel):
        if own.is_active():
            return own, ""
    if active_dolfinx().startswith(SUPPORTED) and sys.hexversion >= 0x030B0000:
        return Layer(), ""
    if conda.state:
        return conda, ""
    if package_manager() is None:
        return wheel, f"found no DOLFINx, and none of {', '.join(MANAGERS)} on the PATH."
    if wheel.exists():
        return wheel, "keeping to the existing .venv. Remove it to get the DOLFINx of conda-forge."
    return conda, ""


def install(env: Environment, extras: set[str]) -> None:
    """Link the checkout into the environment, with what is missing of its requirements."""
    constraints = env.folder / PINS.name
    constraints.write_text("\n".join(env.pins()))
    call(
        *(env.python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"),
        *env.pip_options,
        f"--constraint={constraints}",
        f"--editable={ROOT}[{','.join(sorted(extras | env.extras))}]",
        otherwise="pip failed. The next run takes up the set-up again.",
    )
    call(
        *(env.python, "-c", "from mpi4py import MPI; import dolfinx, petsc4py.PETSc"),
        otherwise=f"DOLFINx and petsc4py cannot be imported in {env.folder}. {OTHER_WAYS}",
    )


def say(message: str) -> None:
    print(f"run: {message}", file=sys.stderr)


def main(requested: list[str]) -> None:
    if not set(requested) <= {"test", "docs"}:
        fail(f"the extras to set up are test and docs, not {' '.join(requested)}.")
    extras = {"io", "plot", *requested}
    env, reason = choose()
    files = (ROOT / "pyproject.toml", PINS, CONDA_FILE)
    recipe = digest(str(ROOT), *(file.read_bytes() for file in files))

    def is_current() -> bool:
        state = env.state
        complete = state.get("recipe") == recipe and extras <= set(state["extras"])
        return complete and env.python.exists()

    if not is_current():
        if not os.access(ROOT, os.W_OK):
            fail(f"the set-up needs to write to {ROOT}. Let its owner call ./run setup test docs.")
        with open(__file__) as lock:
            with contextlib.suppress(OSError):  # some network file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not is_current():  # another ./run may have held the lock
                if active_dolfinx() and not active_dolfinx().startswith(SUPPORTED):
                    say(f"the active DOLFINx {active_dolfinx()} is not one of 0.9 to 0.11.")
                if reason:
                    say(reason)
                say(f"setting up {env.folder} with {env.describe()} ...")
                env.create()
                extras.update(env.state.get("extras", ()))
                install(env, extras)
                env.note(extras=sorted(extras), recipe=recipe)
    print(env.folder)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        fail("interrupted. The next run takes up the set-up again.")
