"""Finding the C compiler, and keeping its products."""

import shlex
import sys

import pytest
import torch

from pyro_is.batching.fusion import compiling, kernels, loops
from pyro_is.batching.fusion.graph import Graph, Unfusable
from pyro_is.batching.fusion.kernels import Kernel

needs_compiler = pytest.mark.skipif(not compiling.compiler(), reason="there is no C compiler")
needs_shell = pytest.mark.skipif(sys.platform == "win32", reason="the stand-in compiler is a shell script")
SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "home"))
    return compiling.cache_folder()


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o700)
    return path


@pytest.mark.parametrize("command, obstacle", [("no-such-compiler", "not found"), ("false", "failed")])
def test_without_a_working_compiler_torch_runs_the_graph(command, obstacle, monkeypatch):
    monkeypatch.setenv("CC", command)
    point = Graph().input(2)
    kernel = Kernel([point], [(point * point).total()])
    assert kernel(torch.tensor([[3.0, 4.0]], dtype=torch.float64))[0].item() == 25
    assert not kernel.build() and obstacle in kernel.obstacle


@needs_compiler
def test_a_second_process_does_not_compile_again(own_cache, monkeypatch):
    assert compiling.library_of(SOURCE).answer() == 42 and len(list(own_cache.iterdir())) == 1
    compiling._library.cache_clear()
    monkeypatch.setattr(compiling.subprocess, "Popen", None)
    assert compiling.library_of(SOURCE).answer() == 42


@needs_compiler
@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: x[:4096] + bytes(len(x) - 4096)])
def test_a_damaged_library_is_rebuilt(damage, own_cache, monkeypatch, tmp_path):
    compiling.library_of(SOURCE)
    (sound,) = own_cache.iterdir()
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "other"))  # this process has the first file mapped
    compiling.cache_folder().mkdir(parents=True)
    (compiling.cache_folder() / sound.name).write_bytes(damaged := damage(sound.read_bytes()))
    assert compiling.library_of(SOURCE).answer() == 42
    (rebuilt,) = compiling.cache_folder().iterdir()
    assert rebuilt.read_bytes() != damaged


@needs_compiler
@needs_shell
def test_a_compiler_may_refuse_the_native_target(own_cache, monkeypatch, tmp_path):
    text = f'case "$*" in *-march=native*) exit 1;; esac\nexec {shlex.join(compiling.compiler())} "$@"'
    monkeypatch.setenv("CC", str(script(tmp_path / "fussy", text)))
    assert compiling.library_of(SOURCE).answer() == 42


@needs_compiler
@pytest.mark.parametrize("stride", [2, 4, 8])
def test_a_loop_that_reads_with_a_stride_is_not_optimised_away(stride):
    point, points = Graph().input(17 * stride), torch.linspace(-1, 0, 17 * stride, dtype=torch.float64)
    sums = [ratio := point[::stride].apply("exp")]
    for _ in range(10):
        sums.append(sums[-1] * ratio + 1.0)
    kernel = Kernel([point], sums)
    kernel.specialise()
    powers = (points[::stride, None] * torch.tensor([*range(10), 11])).exp()
    torch.testing.assert_close(kernel(points[None])[-1][0], powers.sum(1))


@needs_compiler
def test_loops_that_were_compiled_wrongly_give_way_to_bytecode(monkeypatch):
    def faulty(*arguments):
        sound = loops.program(*arguments)
        return sound._replace(source=sound.source.replace("+=", "-="))

    monkeypatch.setattr(kernels, "program", faulty)
    point, points = Graph().input(2), torch.tensor([[3.0, 4.0]], dtype=torch.float64)
    kernel = Kernel([point], [(point * point).total()])
    assert kernel(points)[0].item() == 25
    kernel.specialise()
    assert kernel(2 * points)[0].item() == 100
    assert kernel.build() and "wrong values" in kernel.obstacle


@needs_shell
def test_a_compilers_complaint_is_passed_on(own_cache, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", str(script(tmp_path / "broken", "echo 'error: no linker' >&2; exit 1")))
    with pytest.raises(Unfusable, match="no linker"):
        compiling.library_of(SOURCE)


@needs_shell
@pytest.mark.parametrize(
    "name, spelling, options",
    [
        (r"C:\Program Files\gcc", "{}", []),
        (r"C:\tools\gcc", "{} -O2", ["-O2"]),
        (r"C:\Program Files\gcc", '"{}" -O2', ["-O2"]),
    ],
)
def test_a_path_in_cc_stays_whole(name, spelling, options, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", spelling.format(path := script(tmp_path / name, "")))
    assert compiling.compiler() == [str(path), *options]
