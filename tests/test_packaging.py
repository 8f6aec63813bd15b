import subprocess
import sys

import pytest

import pyro_is
from tests.truth import base_model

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
