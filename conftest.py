import pyro
import pytest
import torch

from benchmarks import suite


@pytest.fixture(autouse=True)
def fresh_globals():
    """Every test starts with an empty parameter store and the same random state."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.fixture(autouse=True, scope="session")
def own_kernel_cache(tmp_path_factory):
    """Kernels are compiled anew, and stay out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_HOME", str(tmp_path_factory.mktemp("torch")))
        yield


@pytest.fixture
def float64():
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(previous)


@pytest.fixture
def load_problem(float64):
    """`suite.load`, in float64."""
    if not suite.POSTERIORDB.is_dir():
        pytest.skip("set POSTERIORDB to a clone of posteriordb")
    return suite.load
