"""Compiling C source to a loaded library, with a cache on disk that later processes share."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import torch

from pyro_is.batching.checkpoints import checkpoint

FLAGS = (
    "-O1 -fexpensive-optimizations -ffp-contract=fast -fno-math-errno -march=native -w -shared -fPIC -pipe"
)
MOST_CACHED = 1000  # libraries, of some 20 kB each


def compiler() -> list[str] | None:
    """The command of the C compiler, which the variable CC may name."""
    command = shlex.split(os.environ.get("CC", "cc"))
    return command if command and shutil.which(command[0]) else None


def cache_folder() -> Path:
    """In torch's own cache, which the variable TORCH_HOME may name."""
    return Path(torch.hub.get_dir()).parent / "pyro_is_kernels"


def library_of(source: str) -> ctypes.CDLL | None:
    """None if there is no compiler, it fails, or its product cannot be loaded."""
    return _library(source, (*(compiler() or ()), *FLAGS.split()), cache_folder())


@lru_cache(maxsize=64)
def _library(source: str, command: tuple[str, ...], cache: Path) -> ctypes.CDLL | None:
    code = f"{Path(__file__).with_name('vectors.h').read_text()}\n{source}\n"
    name = hashlib.sha256(f"{command} {_processor()} {code}".encode()).hexdigest()[:32]
    cached = cache / f"{name}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(cached))
    with (
        suppress(OSError),
        tempfile.TemporaryDirectory(prefix="pyro_is_", ignore_cleanup_errors=True) as folder,
    ):
        path, product = Path(folder, f"{name}.c"), Path(folder, cached.name)
        path.write_text(code)
        _run([*command, str(path), "-o", str(product), "-lm"])
        with suppress(OSError):  # the cache may be read-only, and the temporary folder not executable
            _store(product, cached)
            return ctypes.CDLL(str(cached))
        return ctypes.CDLL(str(product))
    return None


@lru_cache
def _processor() -> str:
    """What code for this machine alone depends on. Machines of several kinds may share one home folder."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"


def _run(arguments: list[str]) -> None:
    quiet = subprocess.DEVNULL
    with subprocess.Popen(arguments, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            while process.poll() is None:
                checkpoint()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.005)
        finally:
            process.kill()


def _store(product: Path, cached: Path) -> None:
    """In whole or not at all. The oldest libraries make room."""
    contents = product.read_bytes()
    cached.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=cached.parent, suffix=".partial", delete=False) as file:
        file.write(contents)
    os.replace(file.name, cached)
    if len(files := list(cached.parent.glob("*.so"))) > MOST_CACHED:
        for old in sorted(files, key=lambda path: path.stat().st_mtime)[: MOST_CACHED // 4]:
            old.unlink(missing_ok=True)
