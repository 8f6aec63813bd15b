import os
import shutil
import subprocess
import sys

import pytest

import pyro_is
from tests.truth import base_model
from tools import pages

HEAVY = ["arviz", "distributed", "matplotlib", "pandas", "safetensors", "zuko", "torch._dynamo"]


def test_importing_and_sampling_load_nothing_heavy():
    code = (
        "import sys, torch, pyro_is; pyro_is.AdaptiveSampler(torch.distributions.Gamma(2.0, 1.0)).run(); "
        f"print([name for name in {HEAVY} if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("arviz", "arviz", lambda result: result.to_arviz()),
        ("pandas", "pandas", lambda result: result.summary().to_pandas()),
        ("matplotlib.pyplot", "plot", pyro_is.plot_weight_tail),
        ("zuko", "flows", lambda result: pyro_is.AutoFlow(base_model)),
    ],
)
def test_a_missing_extra_is_named(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"extra '{extra}'"):
        use(pyro_is.ImportanceSampler(base_model, seed=0).run())


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {pyro_is.__version__}\n" in (pages.ROOT / "CITATION.cff").read_text()
    assert f"\n## {pyro_is.__version__}\n" in (pages.ROOT / "CHANGELOG.md").read_text()


@pytest.fixture(scope="module")
def installed_wheel(tmp_path_factory):
    """The folder into which a wheel is installed. It is built from a copy, to leave the checkout clean."""
    source, wheels, target = map(tmp_path_factory.mktemp, ("source", "wheels", "installed"))
    shutil.copytree(pages.ROOT / "pyro_is", source / "pyro_is")
    for name in ("LICENSE", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(pages.ROOT / name, source)
    pip, offline = [sys.executable, "-m", "pip"], ["--quiet", "--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "-w", wheels, source], check=True)
    subprocess.run([*pip, "install", *offline, "--target", target, *wheels.glob("*.whl")], check=True)
    return target


@pytest.mark.slow
@pytest.mark.parametrize("has_compiler", [True, False])
def test_a_wheel_runs_the_tutorial(installed_wheel, has_compiler, tmp_path):
    if has_compiler and not shutil.which(os.environ.get("CC", "cc")):
        pytest.skip("there is no C compiler")
    blocks = [block["code"] for block in pages.BLOCK.finditer(pages.TUTORIAL.read_text())]
    (tmp_path / "tutorial.py").write_text("\n".join([*blocks, "print(pyro_is.__file__)"]))
    settings = {"PYTHONPATH": str(installed_wheel), "TORCH_HOME": str(tmp_path), "MPLBACKEND": "agg"}
    settings |= {} if has_compiler else {"PATH": str(tmp_path), "CC": "cc"}
    run = subprocess.run(
        [sys.executable, "tutorial.py"],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and "Warning" not in run.stderr, run.stderr
    assert run.stdout.splitlines()[-1].startswith(str(installed_wheel)) and "Unreliable" not in run.stdout
    assert any(tmp_path.glob("pyro_is_kernels/*.so")) == has_compiler
