"""Bring the environment of ``./run`` up to date and print its folder.

Usage: ``python3 setup_env.py [EXTRA...]``

If the active Python has a supported DOLFINx, the environment is a layer over it in ``build/venv``,
which holds only what is missing. Otherwise it is ``.venv``, with the DOLFINx wheel and the versions
of ``constraints.txt``. This file has to run on Python 3.8, to find a newer one.
"""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import json
import os
import platform
import shutil
import site
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parent.parent
WHEEL_ENV = ROOT / ".venv"
LAYERS = ROOT / "build" / "venv"
PINS = ROOT / "constraints.txt"
STATE = "stvem-setup.json"
SUPPORTED = ("0.9.", "0.10.", "0.11.")
OTHER_WAYS = "docs/installing.md shows how to get DOLFINx from conda-forge, Docker or Debian."


def fail(message: str) -> NoReturn:
    sys.exit(f"run: {message}")


def succeeds(*command: str | Path) -> bool:
    """Run a command silently."""
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def call(*command: str | Path, otherwise: str) -> None:
    """Run a command, leaving standard input and output to the user's own command."""
    if subprocess.run(command, stdin=subprocess.DEVNULL, stdout=sys.stderr).returncode:
        fail(otherwise)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def installed(name: str) -> str:
    """The version of a package in the active Python, or an empty string."""
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return ""


def active_dolfinx() -> str:
    return installed("fenics-dolfinx") or installed("dolfinx-solver-real")


def choose_environment() -> Path:
    prefix = Path(sys.prefix).resolve()
    if prefix == WHEEL_ENV.resolve():
        return WHEEL_ENV
    if prefix.parent == LAYERS.resolve():
        return LAYERS / prefix.name
    if active_dolfinx().startswith(SUPPORTED) and sys.hexversion >= 0x030B0000:
        return LAYERS / digest(str(prefix), sys.version_info[:2], active_dolfinx())
    return WHEEL_ENV


def check_platform() -> None:
    """Stop unless the DOLFINx wheel runs on this machine."""
    libc, version = platform.libc_ver()
    recent = libc == "glibc" and [int(n) for n in version.split(".")[:2]] >= [2, 34]
    if not (platform.system() == "Linux" and platform.machine() == "x86_64" and recent):
        here = f"{platform.system()} {platform.machine()} {libc} {version}".strip()
        fail(
            f"{sys.executable} is not a Python 3.11 or later with DOLFINx 0.9 to 0.11, and the "
            f"DOLFINx wheel needs Linux x86-64 with glibc 2.34 or later (this is {here}). "
            + OTHER_WAYS
        )


def suits_wheel(python: str | Path) -> bool:
    check = (
        "import sys, sysconfig; "
        "sys.exit(sys.version_info < (3, 12) or bool(sysconfig.get_config_var('Py_GIL_DISABLED')))"
    )
    return succeeds(python, "-c", check)


def find_python() -> str | Path:
    """An installed Python for the wheel: the active one, or else the oldest that will do."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    candidates: list[str | Path] = [sys.executable]
    for minor in range(12, 20):
        candidates += [f"python3.{minor}", *sorted(pyenv.glob(f"versions/3.{minor}.*/bin/python"))]
    for python in candidates:
        if suits_wheel(python) and succeeds(python, "-c", "import ensurepip"):
            return python
    fail(
        "the DOLFINx wheel needs Python 3.12 or later with its venv module (python3-venv on Debian "
        f"and Ubuntu), and there is none on the PATH or in pyenv. {OTHER_WAYS}"
    )


def read_state(env: Path) -> dict:
    try:
        return json.loads((env / STATE).read_text())
    except (OSError, ValueError):
        return {}


def write_state(env: Path, **state: object) -> None:
    (env / STATE).write_text(json.dumps({"location": str(env.resolve()), **state}))


def create(env: Path) -> None:
    """Make an empty environment, unless a sound one is there."""
    python = env / "bin" / "python"
    state = read_state(env)
    # The scripts of an environment hold its absolute path.
    moved = state.get("location", str(env.resolve())) != str(env.resolve())
    runs = suits_wheel(python) if env == WHEEL_ENV else succeeds(python, "-c", "")
    if runs and not moved and not state.get("creating"):
        return
    if env.exists() and any(env.iterdir()) and not (env / STATE).exists():
        fail(f"{env} was not made by ./run and has no Python 3.12 or later. Move it away.")

    if env == WHEEL_ENV:
        base = [find_python(), "-m", "venv"]
    else:
        base = [sys.executable, "-m", "venv", "--system-site-packages"]
    if env.exists():
        shutil.rmtree(env)
    env.mkdir(parents=True)
    write_state(env, creating=True)
    call(*base, "--without-pip", env, otherwise=f"could not create {env}.")
    if env != WHEEL_ENV and sys.prefix != sys.base_prefix:
        # The active Python is a virtual environment too, as in the official Docker image, and
        # --system-site-packages looks past it.
        lines = [f"import site; site.addsitedir({path!r})\n" for path in site.getsitepackages()]
        (next(env.glob("lib/python*/site-packages")) / "active.pth").write_text("".join(lines))
    ensure_pip(python)
    write_state(env)


def ensure_pip(python: Path) -> None:
    if not succeeds(python, "-m", "pip", "--version") and not succeeds(python, "-m", "ensurepip"):
        fail("this Python has neither pip nor ensurepip. On Debian, install python3-pip.")


def layer_constraints(env: Path) -> Path:
    """Keep what DOLFINx was built against, and pin the tools whose verdicts change with time."""
    kept = [name for name in ("numpy", "scipy", "mpi4py", "petsc4py") if installed(name)]
    lines = [f"{name}=={installed(name)}" for name in kept]
    lines += [pin for pin in PINS.read_text().splitlines() if pin.startswith(("ruff=", "mypy="))]
    path = env / PINS.name
    path.write_text("\n".join(lines))
    return path


def install(env: Path, extras: set[str]) -> None:
    python = env / "bin" / "python"
    # pip writes INSTALLER after a package's files. Without it, the package was cut short.
    for info in env.glob("lib/python*/site-packages/*.dist-info"):
        if not (info / "INSTALLER").exists():
            shutil.rmtree(info)
    ensure_pip(python)
    constraints = PINS if env == WHEEL_ENV else layer_constraints(env)
    names = ",".join(sorted(extras | {"wheel"} if env == WHEEL_ENV else extras))
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    call(
        *pip,
        f"--constraint={constraints}",
        f"--editable={ROOT}[{names}]",
        otherwise="pip failed. The next run takes up the set-up again.",
    )
    call(
        python,
        "-c",
        "from mpi4py import MPI; import dolfinx, petsc4py.PETSc",
        otherwise=f"DOLFINx and petsc4py cannot be imported in {env}. {OTHER_WAYS}",
    )


def main(requested: list[str]) -> None:
    if not set(requested) <= {"test", "docs"}:
        fail(f"the extras to set up are test and docs, not {' '.join(requested)}.")
    extras = {"io", "plot", *requested}
    env = choose_environment()
    recipe = digest(str(ROOT), (ROOT / "pyproject.toml").read_bytes(), PINS.read_bytes())

    def is_current() -> bool:
        state = read_state(env)
        complete = state.get("recipe") == recipe and extras <= set(state["extras"])
        return complete and (env / "bin" / "python").exists()

    if not is_current():
        if env == WHEEL_ENV:
            check_platform()
        if not os.access(ROOT, os.W_OK):
            fail(f"the set-up needs to write to {ROOT}.")
        with open(__file__) as lock:
            with contextlib.suppress(OSError):  # some network file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not is_current():  # another ./run may have held the lock
                source = "the DOLFINx wheel" if env == WHEEL_ENV else f"DOLFINx {active_dolfinx()}"
                print(f"run: setting up {env} with {source} ...", file=sys.stderr)
                create(env)
                extras.update(read_state(env).get("extras", ()))
                install(env, extras)
                write_state(env, extras=sorted(extras), recipe=recipe)
    print(env)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        fail("interrupted. The next run takes up the set-up again.")
