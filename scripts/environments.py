"""The three kinds of environment that ``./run`` works in, and how each is made.

This file has to run on Python 3.8, to find a newer one.
"""

from __future__ import annotations

import hashlib
import json
import os
import platform
import re
import shutil
import site
import subprocess
import sys
from abc import ABC, abstractmethod
from importlib import metadata
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parent.parent
PINS = ROOT / "constraints.txt"
CONDA_FILE = ROOT / "environment.yml"
MANAGERS = ("micromamba", "mamba", "conda")
#: With these in its path, the Python of conda-forge cannot compile UFL forms.
UNFIT_FOR_CONDA = re.compile(r"[\s'\"]")
STATE = "stvem-setup.json"
OTHER_WAYS = (
    "docs/getting_started/installing.md shows how to get DOLFINx "
    "from conda-forge, Docker or Debian."
)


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
    """Return the version of a package in the active Python, or an empty string."""
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return ""


def active_dolfinx() -> str:
    return installed("fenics-dolfinx") or installed("dolfinx-solver-real")


def package_manager() -> str | None:
    return next(filter(shutil.which, MANAGERS), None)


def conda_packages() -> list[str]:
    """Return the dependencies of ``environment.yml``, which are its last entry."""
    listed = CONDA_FILE.read_text().partition("\ndependencies:")[2]
    return re.findall(r"^ +- (\S+)", listed, re.MULTILINE)


def tool_pins() -> list[str]:
    """Return the versions of the tools whose verdicts change with time."""
    return [pin for pin in PINS.read_text().splitlines() if pin.startswith(("ruff=", "mypy="))]


class Environment(ABC):
    """A folder with a Python that has DOLFINx, or that gets it from pip."""

    #: The extras of the package that this kind needs besides those that all need.
    extras: frozenset[str] = frozenset()
    pip_options: tuple[str, ...] = ()

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.python = folder / "bin" / "python"

    @property
    def state(self) -> dict:
        """What the set-up has done so far."""
        try:
            return json.loads((self.folder / STATE).read_text())
        except (OSError, ValueError):
            return {}

    def note(self, **changes: object) -> None:
        state = {**self.state, "location": str(self.folder.resolve()), **changes}
        (self.folder / STATE).write_text(json.dumps(state))

    def has_moved(self) -> bool:
        """Tell if the absolute paths in its scripts have gone stale."""
        here = str(self.folder.resolve())
        return self.state.get("location", here) != here

    def is_active(self) -> bool:
        return Path(sys.prefix).resolve() == self.folder.resolve()

    @abstractmethod
    def describe(self) -> str:
        """Say where DOLFINx comes from."""

    @abstractmethod
    def create(self) -> None:
        """Make the environment ready for pip, unless it is."""

    @abstractmethod
    def pins(self) -> list[str]:
        """Return the constraints for pip."""


class Conda(Environment):
    """The official build of DOLFINx, with the other packages of ``environment.yml``."""

    # Without isolation, only the tools come from PyPI. To pip, this is no virtual environment.
    pip_options = ("--no-build-isolation", "--root-user-action=ignore")

    def __init__(self) -> None:
        folder = ROOT / "build" / "conda"
        if UNFIT_FOR_CONDA.search(str(folder)):
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            folder = cache / "dolfinx_stvem" / digest(str(ROOT))
        super().__init__(folder)

    def describe(self) -> str:
        return "the DOLFINx of conda-forge, which takes about 4 GB"

    def create(self) -> None:
        os.environ["PYTHONNOUSERSITE"] = "1"  # as ./run has it, so that pip sees the same packages
        packages = digest(conda_packages())
        sound = "packages" in self.state and self.python.exists() and not self.has_moved()
        if sound and self.state["packages"] == packages:
            return
        manager = package_manager()
        if manager is None:
            fail(f"{self.folder} needs one of {', '.join(MANAGERS)} on the PATH. {OTHER_WAYS}")
        if UNFIT_FOR_CONDA.search(str(self.folder)):
            fail(f"{self.folder} has a space or a quote. Set XDG_CACHE_HOME to a path without.")
        if not sound and self.folder.exists():
            shutil.rmtree(self.folder)
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        # `env create --file` would add the channels of the user's configuration, in some versions.
        call(
            *(manager, "install" if sound else "create", "--yes", "--quiet"),
            *("--prefix", self.folder, "--override-channels", "--channel", "conda-forge"),
            *conda_packages(),
            otherwise=f"{manager} failed. The next run takes up the set-up again. To use the "
            "community wheel of DOLFINx instead, set STVEM_DOLFINX=wheel.",
        )
        self.note(packages=packages)

    def pins(self) -> list[str]:
        return tool_pins()


class VirtualEnvironment(Environment):
    """An environment that Python's ``venv`` makes."""

    @abstractmethod
    def runs(self) -> bool:
        """Tell if its Python still serves."""

    @abstractmethod
    def make(self) -> None:
        """Fill the empty folder."""

    def create(self) -> None:
        if not self.runs() or self.has_moved() or self.state.get("creating"):
            if self.folder.exists():
                if any(self.folder.iterdir()) and not (self.folder / STATE).exists():
                    fail(
                        f"{self.folder} was not made by ./run and has no Python 3.12 or later. "
                        "Move it away."
                    )
                shutil.rmtree(self.folder)
            self.folder.mkdir(parents=True)
            self.note(creating=True)
            self.make()
            self.note(creating=False)
        self.mend()

    def venv(self, base: str | Path, *options: str) -> None:
        command = (base, "-m", "venv", "--without-pip", *options, self.folder)
        call(*command, otherwise=f"could not create {self.folder}.")

    def mend(self) -> None:
        """Forget the packages whose installation was cut short, and see that there is pip."""
        for info in self.folder.glob("lib/python*/site-packages/*.dist-info"):
            if not (info / "INSTALLER").exists():  # which pip writes after a package's files
                shutil.rmtree(info)
        has_pip = succeeds(self.python, "-m", "pip", "--version")
        if not has_pip and not succeeds(self.python, "-m", "ensurepip"):
            fail("this Python has neither pip nor ensurepip. On Debian, install python3-pip.")


class Layer(VirtualEnvironment):
    """What the active Python lacks. Its own packages stay as they are."""

    PARENT = ROOT / "build" / "venv"

    def __init__(self) -> None:
        prefix = Path(sys.prefix).resolve()
        name = digest(str(prefix), sys.version_info[:2], active_dolfinx())
        if prefix.parent == self.PARENT.resolve():  # ./run within ./run
            name = prefix.name
        super().__init__(self.PARENT / name)

    def describe(self) -> str:
        return f"the active DOLFINx {active_dolfinx()}"

    def runs(self) -> bool:
        return succeeds(self.python, "-c", "")

    def make(self) -> None:
        self.venv(sys.executable, "--system-site-packages")
        if sys.prefix != sys.base_prefix:
            # The active Python is a virtual environment too, as in the official Docker image, and
            # --system-site-packages looks past it.
            lines = [f"import site; site.addsitedir({path!r})\n" for path in site.getsitepackages()]
            packages = next(self.folder.glob("lib/python*/site-packages"))
            (packages / "active.pth").write_text("".join(lines))

    def pins(self) -> list[str]:
        built_against = filter(installed, ("numpy", "scipy", "mpi4py", "petsc4py"))
        return [f"{name}=={installed(name)}" for name in built_against] + tool_pins()


class Wheel(VirtualEnvironment):
    """The community wheel of DOLFINx, with the versions of ``constraints.txt``."""

    extras = frozenset({"wheel"})

    def __init__(self) -> None:
        super().__init__(ROOT / ".venv")

    def exists(self) -> bool:
        """Tell if there is a ``.venv`` of ours, and not merely one that an editor has made."""
        wheels = self.folder.glob("lib/python*/site-packages/dolfinx_solver_real-*")
        return bool(self.state) or any(wheels)

    def describe(self) -> str:
        return "the community wheel dolfinx-solver-real, which is not an official build"

    def create(self) -> None:
        libc, version = platform.libc_ver()
        recent = libc == "glibc" and [int(n) for n in version.split(".")[:2]] >= [2, 34]
        if not (platform.system() == "Linux" and platform.machine() == "x86_64" and recent):
            here = f"{platform.system()} {platform.machine()} {libc} {version}".strip()
            fail(
                f"the wheel needs Linux x86-64 with glibc 2.34 or later, and this is {here}. "
                + OTHER_WAYS
            )
        super().create()

    def runs(self) -> bool:
        return suits_wheel(self.python)

    def make(self) -> None:
        self.venv(find_python())

    def pins(self) -> list[str]:
        return PINS.read_text().splitlines()


def suits_wheel(python: str | Path) -> bool:
    check = (
        "import sys, sysconfig; "
        "sys.exit(sys.version_info < (3, 12) or bool(sysconfig.get_config_var('Py_GIL_DISABLED')))"
    )
    return succeeds(python, "-c", check)


def find_python() -> str | Path:
    """Return an installed Python for the wheel: the active one, or else the oldest that will do."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    candidates: list[str | Path] = [sys.executable]
    for minor in range(12, 20):
        candidates += [f"python3.{minor}", *sorted(pyenv.glob(f"versions/3.{minor}.*/bin/python"))]
    for python in candidates:
        if suits_wheel(python) and succeeds(python, "-c", "import ensurepip"):
            return python
    fail(
        "the wheel needs Python 3.12 or later with its venv module (python3-venv on Debian and "
        f"Ubuntu), and there is none on the PATH or in pyenv. {OTHER_WAYS}"
    )
