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
from pyro_is.batching.fusion.graph import Unfusable

# GCC 12 may count a loop's addresses from zero, take them for null, and then drop the function as useless.
NULL_IS_AN_ADDRESS = "-fno-delete-null-pointer-checks"
FLAGS = (
    f"-O1 -fexpensive-optimizations -ffp-contract=fast -fno-math-errno {NULL_IS_AN_ADDRESS} "
    "-w -shared -fPIC -pipe"
)
TARGETS = ("-march=native",), ()  # tried in this order: some of Apple's compilers refuse the first
MOST_CACHED = 1000  # libraries, of some 20 kB each


def compiler() -> list[str] | None:
    """The C compiler's command, which the variable CC may name. A path with backslashes stays whole."""
    text = os.environ.get("CC", "cc")
    commands = [[text]]
    for spelling in (text, text.replace("\\", "\\\\")):
        with suppress(ValueError):
            commands.append(shlex.split(spelling))
    return next((command for command in commands if command and shutil.which(command[0])), None)


def cache_folder() -> Path:
    """In torch's own cache, which the variable TORCH_HOME may name."""
    return Path(torch.hub.get_dir()).parent / "pyro_is_kernels"


def library_of(source: str) -> ctypes.CDLL:
    """Raises `Unfusable` if there is no compiler, it fails, or its product cannot be loaded."""
    found = _library(source, os.environ.get("CC", "cc"), os.environ.get("PATH"), cache_folder())
    if isinstance(found, str):
        raise Unfusable(found)
    return found


@lru_cache(maxsize=64)
def _library(source: str, name: str, _search_path: str | None, cache: Path) -> ctypes.CDLL | str:
    """The library, or why there is none."""
    if (command := compiler()) is None:
        return f"the C compiler '{name}' was not found; install one, or name it in the variable CC"
    code = f"{Path(__file__).with_name('vectors.h').read_text()}\n{source}\n"
    key = _digest(f"{command} {FLAGS} {_processor()} {code}".encode())
    with suppress(OSError):
        for cached in cache.glob(f"{key}-*.so"):
            with suppress(OSError):
                # Loading a library that is cut short or altered can kill the process.
                if cached.name == _file_name(key, cached.read_bytes()):
                    return ctypes.CDLL(str(cached))
                cached.unlink()
    try:
        with tempfile.TemporaryDirectory(prefix="pyro_is_", ignore_cleanup_errors=True) as folder:
            path, product = Path(folder, f"{key}.c"), Path(folder, f"{key}.so")
            path.write_text(code)
            for target in TARGETS:
                complaint = _run([*command, *FLAGS.split(), *target, str(path), "-o", str(product), "-lm"])
                if complaint is None:
                    with suppress(OSError):  # the cache may be read-only, and this folder not executable
                        return ctypes.CDLL(str(_store(product.read_bytes(), cache, key)))
                    return ctypes.CDLL(str(product))
    except OSError as error:
        complaint = str(error)
    return f"the C compiler '{name}' failed: {complaint}"


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:32]


def _file_name(key: str, contents: bytes) -> str:
    return f"{key}-{_digest(contents)}.so"


@lru_cache
def _processor() -> str:
    """What code for this machine alone depends on. Machines of several kinds may share one home folder."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"


def _run(arguments: list[str]) -> str | None:
    """The command's first complaint, if it fails."""
    quiet = subprocess.DEVNULL
    with tempfile.TemporaryFile() as log:
        with subprocess.Popen(arguments, stdin=quiet, stdout=quiet, stderr=log) as process:
            try:
                while process.poll() is None:
                    checkpoint()
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(0.005)
            finally:
                process.kill()
        log.seek(0)
        lines = log.read().decode(errors="replace").strip().splitlines() or [
            f"exit code {process.returncode}"
        ]
    return next((line for line in lines if "error" in line), lines[0])[-200:] if process.returncode else None


def _store(contents: bytes, cache: Path, key: str) -> Path:
    """In whole or not at all. The oldest libraries make room."""
    cached = cache / _file_name(key, contents)
    cache.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=cache, suffix=".partial", delete=False) as file:
        file.write(contents)
    os.replace(file.name, cached)
    if len(files := list(cache.glob("*.so"))) > MOST_CACHED:
        for old in sorted(files, key=lambda path: path.stat().st_mtime)[: MOST_CACHED // 4]:
            old.unlink(missing_ok=True)
    return cached
