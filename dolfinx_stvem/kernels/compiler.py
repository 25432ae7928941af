"""The compilation of a C file, once for all processes of a user, and its loading by cffi.

The ranks do not communicate for this, so a rank may be the only one that needs a kernel.
"""

import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

from dolfinx_stvem.util.arrays import Array

_LOGGER = logging.getLogger("dolfinx_stvem")

_FLAGS = "-std=c99", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC"

#: A compiler that has not finished after so many seconds counts as missing.
_TIMEOUT = 60

_POINTERS = {
    np.dtype(np.float64): "double[]",
    np.dtype(np.int64): "int64_t[]",
    np.dtype(np.int32): "int32_t[]",
}


def kernel(name: str, function: str = "") -> Callable[..., None] | None:
    """Return a function of the file ``name.c`` in this package, by default that of the same name.

    The function takes numbers, and contiguous arrays of floats or integers for its pointers.
    The result is None if it cannot be compiled, or if ``STVEM_KERNELS`` is ``numpy``.
    """
    return None if os.environ.get("STVEM_KERNELS") == "numpy" else load(name, function or name)


@cache
def load(name: str, function: str) -> Callable[..., None] | None:
    """Compile a kernel unless the cache has it, and load it. Return None if that fails."""
    source = Path(__file__).with_name(f"{name}.c")
    text = source.read_text(encoding="utf-8")
    (declaration,) = re.findall(rf"^void {function}\([^)]*\)", text, re.MULTILINE)
    try:
        from cffi import FFI

        ffi = FFI()
        ffi.cdef(f"{declaration};")
        with _built(source) as path:
            library = ffi.dlopen(str(path))
    except (ImportError, OSError, ValueError, subprocess.SubprocessError) as error:
        _LOGGER.info("The kernel %s runs in NumPy, since it cannot be compiled: %s", name, error)
        return None

    def call(*arguments: object) -> None:
        getattr(library, function)(
            *[pointer(a) if isinstance(a, np.ndarray) else a for a in arguments]
        )

    return call


def pointer(array: Array) -> object:
    """Convert an array for a kernel, which a caller may do once for many calls."""
    return _converter(array.dtype)(array)


@cache
def _converter(dtype: np.dtype) -> Callable[[Array], object]:
    from cffi import FFI

    ffi = FFI()
    return partial(ffi.from_buffer, ffi.typeof(_POINTERS[dtype]))


@contextmanager
def _built(source: Path) -> Iterator[Path]:
    """Yield the shared library of a source, from the cache if the user can write to that."""
    processor = _processor()
    flags = [*_FLAGS, "-march=native"] if processor else [*_FLAGS]
    identity = repr((flags, processor, platform.machine(), platform.libc_ver())).encode()
    name = f"{source.stem}-{_digest(identity + source.read_bytes())}"
    root = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = root.absolute() / "dolfinx_stvem"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if path := _intact(folder, name):
        yield path
    elif os.access(folder, os.W_OK):
        with _locked(folder / f"{name}.lock"):
            path = _intact(folder, name) or _compile(source, flags, folder, name)
        yield path
    else:
        with tempfile.TemporaryDirectory() as private:
            yield _compile(source, flags, Path(private), name)


def _intact(folder: Path, name: str) -> Path | None:
    """Find a library whose bytes fit its file name. To load a truncated one would be fatal."""
    for path in folder.glob(f"{name}-*.so"):
        with suppress(OSError):
            if path.name == _file_name(name, path):
                return path
    return None


def _file_name(name: str, library: Path) -> str:
    return f"{name}-{_digest(library.read_bytes())}.so"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _compile(source: Path, flags: list[str], folder: Path, name: str) -> Path:
    """Compile to a temporary name and rename the result, so that no process sees half a file."""
    default = "cc" if shutil.which("cc") else "gcc"
    compiler = shlex.split(os.environ.get("CC") or default)
    with tempfile.TemporaryDirectory(dir=folder) as temporary:
        output = Path(temporary, f"{name}.so")
        command = [*compiler, *flags, str(source), "-o", str(output), "-lm"]
        subprocess.run(command, check=True, capture_output=True, timeout=_TIMEOUT)
        return output.replace(folder / _file_name(name, output))


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Let one process at a time run a block. Where files have no locks, all run it at once."""
    import fcntl

    with path.open("a") as file:
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _processor() -> str:
    """Describe the instruction set, or return ``""``. The nodes of a cluster may share a cache."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith("flags")), "")
    return ""
