import math
import sys
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_is
from pyro_is import PyroISError, ReliabilityWarning, WeightedSamples, evidence, from_mcmc, predict
from pyro_is.workflow.draws.foreign import Foreign
from pyro_is.workflow.draws.mcmc import model_sites
from tests.truth import assert_estimates, autoregression
from tests.workflow import conjugate

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")
layouts = pytest.importorskip("tests.workflow.layouts")
X, Y = (x.double() for x in conjugate.data())
EXACT, LOG_Z = conjugate.posterior(X, Y), conjugate.log_evidence(X, Y)
pytestmark = pytest.mark.usefixtures("float64")


def grid(rows, columns):
    pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("row", rows, dim=-2):
        pyro.sample("v", dist.Normal(0.0, 1.0))
        with pyro.plate("column", columns, dim=-1):
            pyro.sample("w", dist.Normal(0.0, 1.0))


def table(beta=None, **columns):
    beta = EXACT.sample((2000,)) if beta is None else beta
    return pd.DataFrame({f"beta[{i + 1}]": beta[:, i].numpy() for i in range(3)} | columns)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:arviz")  # its own use of pandas
@pytest.mark.parametrize(
    "layout",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x == "arviz table"))
        for x in layouts.IN_MEMORY | layouts.IN_FILES
    ],
)
def test_every_layout_gives_the_same_draws(layout, tmp_path):
    if layout == "arviz table" and not pytest.importorskip("arviz").__version__.startswith("0."):
        pytest.skip("ArviZ 1.x has no such table")
    for seed in range(6):
        rng = np.random.default_rng([seed, *layout.encode()])
        chains, rows, columns = rng.integers(2, 4, 3).tolist()
        shapes = {"mu": (), "v": (rows,), "w": (rows, 11 if seed == 0 else columns)}
        draws = {name: rng.normal(size=(chains, 25, *shape)) for name, shape in shapes.items()}
        (folder := tmp_path / str(seed)).mkdir()
        is_file = layout in layouts.IN_FILES
        given = (
            layouts.IN_FILES[layout](draws, rng, folder) if is_file else layouts.IN_MEMORY[layout](draws, rng)
        )
        found = Foreign(given, model_sites(grid, shapes["w"], {})).as_read()
        assert found.provenance.chains == chains and found.samples.keys() == draws.keys()
        for name, x in draws.items():
            np.testing.assert_allclose(found.samples[name], x.reshape(-1, *shapes[name]), rtol=1e-9)


def test_ambiguous_and_broken_tables_are_refused_with_the_cause(tmp_path):
    rng = np.random.default_rng(0)
    draws = {
        "mu": rng.normal(size=(2, 30)),
        "v": rng.normal(size=(2, 30, 2)),
        "w": rng.normal(size=(2, 30, 2, 2)),
    }
    long = layouts.dataset(draws, rng).to_dataframe().reset_index()
    wide = layouts.wide(draws, rng)[0]
    for given, why in [
        (long.rename(columns={"row": "a", "column": "b"}), "what order 'w'"),
        (long[1:], "one row for each draw"),
        (long.drop(columns=["row", "column"]), "same chain and draw"),
        (long.replace({"row": {0: "a", 1: "b"}}).sample(frac=1, random_state=0), "no fixed order"),
        (pd.DataFrame({("v", "a"): wide["mu"], ("v", "b"): wide["mu"]}), "include_index"),
        (wide.assign(weight=2.0), "'.weight'"),
        (wide.assign(mu=[f"{x:.2f}".replace(".", ",") for x in wide["mu"]]), "'mu' has.*decimal point"),
        (wide.assign(mu=wide["mu"].shift()), "'mu' are NaN"),
        ([wide, wide.drop(columns="mu")], "chains 1 and 2 has 'mu'"),
        (layouts.saved(wide, tmp_path / "a.csv", header=False), "no row of column names"),
        (layouts.saved(wide, tmp_path / "b.csv", encoding="utf-16-le"), "not text"),
    ]:
        with pytest.raises(PyroISError, match=why):
            from_mcmc(given, grid, 2, 2)
    with pytest.raises(PyroISError, match="'beta' do not fill"):
        predict(table().drop(columns="beta[1]"), conjugate.model, X)


@pytest.mark.parametrize("chain_column", [True, False])
def test_warm_up_ends_where_the_step_size_settles(chain_column):
    beta, steps = EXACT.sample((4, 500)), np.random.lognormal(size=(4, 500))
    beta[:, :10] += 20
    steps[:, 200:] = steps[:, 200:201]
    frame = table(beta.flatten(0, 1), stepsize__=steps.ravel(), divergent__=np.tile(np.arange(500) < 50, 4))
    found = from_mcmc(frame.assign(chain__=np.repeat(np.arange(4), 500)) if chain_column else frame)
    assert found.samples["beta"].equal(beta[:, 200:].flatten(0, 1)) and found.provenance.chains == 4
    assert found.diagnostics.reliable and found.diagnostics.divergences == 0 and "warm-up" in str(found)


def test_stans_files_that_are_cut_short_or_of_an_approximation(tmp_path):
    text = table(lp__=-1.25).to_csv(index=False)
    (tmp_path / "cut.csv").write_text("# method = sample\n" + text[:-2])
    assert from_mcmc(tmp_path / "cut.csv").num_samples == 1999
    (tmp_path / "advi.csv").write_text("# method = variational\n" + text)
    assert "'variational'" in from_mcmc(tmp_path / "advi.csv").diagnostics.verdict


@pytest.mark.parametrize("layout", ["flat", "steps first", "sampler"])
def test_walkers(layout):
    steps = (EXACT.mean + autoregression(16, 600, 3, 0.9) @ EXACT.scale_tril.T).transpose(0, 1).numpy()
    given = {"flat": {"beta": steps.reshape(-1, 3)}, "steps first": {"beta": steps}}
    found = from_mcmc(given.get(layout, SimpleNamespace(get_chain=lambda: steps)), conjugate.model, X, Y)
    assert found.provenance.chains == 16
    assert_estimates(estimate := found.expectation("beta"), EXACT.mean, 0.02)
    torch.testing.assert_close(estimate.mcse, EXACT.stddev * math.sqrt(19 / 9600), rtol=0.25, atol=0)


@pytest.mark.parametrize("correlation", [-0.7, 0.0, 0.9])
def test_one_chain_is_not_taken_for_walkers(correlation):
    assert from_mcmc(table(autoregression(1, 3000, 3, correlation)[0])).provenance.chains == 1


def test_chains_of_different_lengths_keep_their_draws_and_are_compared():
    parts = [table(EXACT.sample((size,))) for size in (300, 500, 410)]
    assert_estimates((found := from_mcmc(parts)).expectation("beta"), EXACT.mean, 0.01)
    assert found.num_samples == 1210
    assert "R-hat" in from_mcmc([parts[0] + 0.3, *parts[1:]]).diagnostics.verdict


def test_statistics_follow_a_posterior_that_was_cut():
    flags = xr.Dataset(
        {"diverging": (("chain", "draw"), np.tile(np.arange(300) < 101, (4, 1)))}, {"draw": range(300)}
    )
    posterior = xr.Dataset(
        {"beta": (("chain", "draw", "k"), EXACT.sample((4, 300)).numpy())}, {"draw": range(300)}
    )
    given = SimpleNamespace(posterior=posterior.sel(draw=slice(100, None)), sample_stats=flags)
    assert from_mcmc(given).diagnostics.divergences == 4


def test_turings_statistics_and_derived_columns():
    frame = table(numerical_error=np.arange(2000) % 5 == 0, n_steps=7, lp=0.0, label="a")
    found = from_mcmc(frame)
    assert list(found.samples) == ["beta"] and found.diagnostics.divergences == 400
    derived = table(constant=1.0, **{"gappy[2]": 0.0, "gappy[4]": 1.0})
    assert_estimates(evidence(derived, conjugate.model, X, Y, seed=0), LOG_Z, 0.01)
    assert_estimates(
        (found := predict(derived, conjugate.model, X[:1], seed=0)).expectation("y"), X[0] @ EXACT.mean, 0.03
    )
    assert "Skipped: 'constant', 'gappy'" in str(found)


@pytest.mark.slow
def test_weighted_points_in_the_order_of_their_likelihood():
    wide = dist.MultivariateNormal(EXACT.mean + 0.05, 3 * EXACT.covariance_matrix)
    beta = wide.sample((6000,))
    beta = beta[EXACT.log_prob(beta).argsort()]
    log_weights = (EXACT.log_prob(beta) - wide.log_prob(beta)).log_softmax(0)
    for draws in (
        table(beta, **{".log_weight": log_weights.numpy()}),
        table(beta, weight=log_weights.exp().numpy()),
        WeightedSamples({"beta": beta}, log_weights),
    ):
        found = from_mcmc(draws, conjugate.model, X, Y)
        assert_estimates(found.expectation("beta"), EXACT.mean, 0.01)
        assert found.log_evidence.value.isnan() and found.checks
        assert_estimates(evidence(draws, conjugate.model, X, Y, seed=0), LOG_Z, 0.01)
    change = conjugate.log_evidence(X, Y, scale=1.0) - LOG_Z
    assert_estimates(pyro_is.reweight(found, conjugate.model, X, Y, scale=1.0).log_evidence, change, 0.03)
    unweighted = WeightedSamples({"beta": beta}, torch.zeros(6000))
    assert "not from this model" in from_mcmc(unweighted, conjugate.model, X, Y).diagnostics.verdict
    slow = table(autoregression(1, 2000, 3, 0.995)[0], log_weight=np.random.normal(size=2000) / 10)
    assert "autocorrelated" in from_mcmc(slow).diagnostics.verdict


def test_classes_counted_from_one():
    shares = torch.tensor([0.2, 0.5, 0.3])

    def model():
        pyro.sample("y", dist.Normal(1.0 * pyro.sample("z", dist.Categorical(shares).expand([1])), 1.0))

    z = dist.Categorical(shares).sample((2000,)).numpy()
    for first in (0, 1):
        assert_estimates(
            predict(pd.DataFrame({"z[1]": z + first}), model, seed=0).expectation("y"), 1.1, 0.04
        )
    with pytest.warns(ReliabilityWarning, match="from zero or from one"):
        predict(pd.DataFrame({"z[1]": z.clip(1)}), model)
    for wrong, why in [(z / 2, "is discrete"), (2 * z, "classes 0 to 2")]:
        with pytest.raises(PyroISError, match=why):
            predict(pd.DataFrame({"z[1]": wrong}), model)


@pytest.mark.slow
def test_supports_allow_for_rounding_and_nothing_else():
    def model():
        pyro.sample("p", dist.Dirichlet(torch.full((5,), 2.0)))
        pyro.sample("root", dist.LKJCholesky(3, 2.0))
        pyro.sample("y", dist.Normal(pyro.sample("scale", dist.Exponential(1.0)), 1.0), obs=torch.tensor(1.0))

    scale, normals = torch.randn(2000).abs(), torch.randn(2000, 3, 6)
    root = torch.linalg.cholesky(normals @ normals.mT)  # a Wishart's correlations are LKJ
    draws = {
        "p": dist.Dirichlet(torch.full((5,), 2.0)).sample((2000,)),
        "root": root / root.norm(dim=-1, keepdim=True),
    }
    rounded = {name: x.round(decimals=3) for name, x in draws.items()} | {"scale": scale.round(decimals=2)}
    assert_estimates(evidence(rounded, model, seed=0), math.log(0.5) - 0.5, 0.03)
    with pytest.warns(ReliabilityWarning, match="'scale' lie outside"):
        predict(draws | {"scale": scale.log()}, model)
    draws["root"][:, 2] = draws["root"][0, 2]
    assert "never moved at 'root[2,0]'" in from_mcmc(draws | {"scale": scale}, model).diagnostics.verdict


def test_the_evidence_is_of_the_model_that_is_passed(tmp_path):
    def model(width, constant=0.0):
        pyro.factor("constant", torch.tensor(constant))
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Uniform(-width, width)), 1.0), obs=torch.zeros(()))

    fit = pyro_is.ImportanceSampler(
        model, lambda *_: pyro.sample("x", dist.Uniform(-9.0, 9.0)), 8000, seed=0
    ).run(9.0)
    fit.save(path := tmp_path / "fit")
    assert_estimates(evidence(path, model, 9.0, 3.0), 3 - math.log(18), 0.03)
    assert_estimates(evidence(fit, model, 6.0), -math.log(12), 0.03)
    with pytest.warns(ReliabilityWarning, match="allows values at 'x'"):
        assert float(evidence(fit, model, 900.0)) == pytest.approx(-math.log(1800), abs=0.1)
    with pytest.raises(PyroISError, match="another model"):
        evidence(fit, model, 1.0)


def test_tables_as_people_save_them(tmp_path):
    rows = [f"{i / 8};{1000 + i}" for i in range(30)]
    commas = [row.replace(".", ",") for row in rows]
    for lines in (
        ["Draws of 3 May;", ";", " a ; b ", "m;kg", *commas, ";", ""],
        ["sep=;", "a;b;", *(f"{row};" for row in rows)],
        ["# a b", *(row.replace(";", "  ") for row in rows)],
    ):
        (path := tmp_path / "draws.csv").write_text("\r\n".join(lines), newline="")
        found = from_mcmc(path).samples
        assert found["a"].tolist() == [i / 8 for i in range(30)] and "kg" not in found
    for lines, why in [
        (["a;b", *commas, "0,5;1.030"], "'1.030' in 'b'.*thousands"),
        (["a;b", "#DIV/0!;7", *rows], "'#DIV/0!' in row 1"),
        (["a,b", *(row.replace(";", ",") for row in commas)], "decimal commas"),
    ]:
        path.write_text("\n".join(lines))
        with pytest.raises(PyroISError, match=why):
            from_mcmc(path)


@pytest.mark.parametrize("first", [0, 1])
def test_the_data_show_how_a_change_point_is_counted(first):
    y, times = torch.tensor([0.0, 0, 0, 0, 1, 2, 3, 3, 3, 3]), torch.arange(10)

    def model():
        start = pyro.sample("start", dist.Categorical(torch.ones(10)))
        pyro.sample("y", dist.Normal(3.0 * (times >= start), 1.0).to_event(1), obs=y)

    exact = dist.Categorical(logits=dist.Normal(3.0 * (times >= times[:, None]), 1.0).log_prob(y).sum(1))
    frame = pd.DataFrame({"start": exact.sample((1000,)).numpy() + first, "deviance": 1.0})
    assert_estimates(from_mcmc(frame, model).expectation("start"), exact.probs @ times.double(), 0.03)


def test_a_chain_that_is_passed_twice():
    first, second = table(), table()
    assert "copies" in from_mcmc([first, second, first]).diagnostics.verdict


def test_a_netcdf_file_without_a_reader_names_the_extra(tmp_path, monkeypatch):
    (tmp_path / "fit.nc").write_bytes(b"\x89HDF\r\n\x1a\n")
    for module in ("netCDF4", "h5netcdf"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="h5netcdf, from the extra 'arviz'"):
        from_mcmc(tmp_path / "fit.nc")
