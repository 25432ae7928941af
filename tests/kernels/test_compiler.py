"""The cache of compiled kernels, and what happens without a compiler."""

import logging
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dolfinx_stvem.kernels import compiler
from dolfinx_stvem.kernels.integrals import PiecewiseIntegrals

pytestmark = [
    pytest.mark.serial,
    pytest.mark.skipif(not shutil.which("cc"), reason="missing: a C compiler"),
]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, in a process that has loaded no kernel."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("STVEM_KERNELS", raising=False)
    monkeypatch.setattr(compiler, "load", compiler.load.__wrapped__)
    return tmp_path / "cache" / "dolfinx_stvem"


def doubled(x):
    series = np.zeros((1, 4, 2))
    series[0, 0] = 2
    return PiecewiseIntegrals(np.zeros(1), np.zeros((1, 1)), series)(np.array([x]))[0, 0]


def test_many_users_of_an_empty_cache_compile_once(cache, tmp_path, monkeypatch):
    script = tmp_path / "counting compiler"
    script.write_text(f'#!/bin/sh\necho called >> "{tmp_path}/calls"\nexec cc "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("CC", f'"{script}"')
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(doubled, range(4))) == [0, 2, 4, 6]
    assert (tmp_path / "calls").read_text() == "called\n"
    assert sorted(path.suffix for path in cache.iterdir()) == [".lock", ".so"]


@pytest.mark.parametrize("share", [0, 0.4])
def test_a_truncated_library_is_compiled_again(cache, share):
    assert doubled(3) == 6
    (library,) = cache.glob("*.so")
    content = library.read_bytes()
    moved = library.rename(cache / "loaded")  # this process has mapped the file
    library.write_bytes(content[: int(share * len(content))])
    assert doubled(4) == 8
    assert moved.stat().st_size in [path.stat().st_size for path in cache.glob("*.so")]


def test_a_cache_that_cannot_be_made_is_not_needed(cache):
    cache.parent.write_text("a file in the place of the folder")
    assert compiler.kernel("integrals") is not None
    assert doubled(3) == 6


@pytest.mark.parametrize("command", ["false", "no-such-compiler", "'unclosed"])
def test_numpy_serves_without_a_compiler(cache, command, monkeypatch, caplog):
    monkeypatch.setenv("CC", command)
    with caplog.at_level(logging.INFO, "dolfinx_stvem"):
        assert doubled(3) == 6
    assert "runs in NumPy" in caplog.text
    assert not list(cache.glob("*.so"))
