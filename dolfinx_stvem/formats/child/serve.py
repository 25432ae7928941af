"""The script of the child process, which calls functions of the modules beside it."""

import contextlib
import importlib.util
import os
import pickle
import resource
import signal
import sys
from functools import cache
from types import ModuleType
from typing import Any


@cache
def _module(file: str) -> ModuleType:
    """Load a module without its package."""
    spec: Any = importlib.util.spec_from_file_location("calls", file)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _limit(size: int) -> None:
    """Cap the memory and the processor time far above what a valid file of this size needs."""
    signal.setitimer(signal.ITIMER_VIRTUAL, 10 + size / 1e5)
    with contextlib.suppress(ValueError, OSError):  # a lower limit is in force
        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (2**30 + 1000 * size, hard))


def _serve() -> None:
    """Answer pickled requests on the standard input, until it is closed."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get into a reply
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    while True:
        file, name, path, *arguments = pickle.load(sys.stdin.buffer)
        reply: tuple[str, Any]
        try:
            _limit(os.path.getsize(path))
            reply = "done", getattr(_module(file), name)(path, *arguments)
        except ImportError as error:
            reply = "missing", str(error)
        except NotImplementedError as error:
            reply = "refused", str(error)
        except MemoryError:
            reply = "failed", "an array is announced that is too large for this file"
        except Exception as error:
            reply = "failed", str(error).rstrip(".") or type(error).__name__
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


if __name__ == "__main__":
    _serve()
