import os
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from safetensors.torch import save_file

from pyro_is import AdaptiveSampler, PyroISError, WeightedSamples
from pyro_is.results.provenance import Provenance
from tests.truth import ONE


def model():
    with pyro.plate("schools", 3):
        theta = pyro.sample("<b>theta</b>", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.deterministic("sum", theta.sum(-1))
        pyro.sample("y", dist.Normal(theta[:, 0], 1.0), obs=ONE)


@pytest.fixture
def result():
    return AdaptiveSampler(model, seed=0).run()


def test_html_keeps_site_names_as_text(result):
    assert "&lt;b&gt;theta" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_pandas(result):
    pytest.importorskip("pandas")
    assert result.summary().to_pandas().loc["sum[1]", "mean"] == pytest.approx(float(result.mean("sum")[1]))


def test_arviz_has_plates_and_diagnostics(result):
    arviz = pytest.importorskip("arviz")
    exported = result.to_arviz()
    name = "<b>theta</b>" if arviz.__version__.startswith("0.") else "<b>theta<|b>"
    theta = exported["posterior"][name]
    assert theta.dims == ("chain", "draw", "schools", f"{name}_dim_1")
    assert exported["posterior"]["sum"].dims[2] == "schools" and theta.shape[1] == round(
        result.diagnostics.ess
    )
    assert (
        exported["posterior"].attrs["pareto_k"] == result.diagnostics.pareto_k and exported.attrs["reliable"]
    )
    assert float(arviz.summary(exported).loc["sum[0]", "mean"]) == pytest.approx(0.5, abs=0.1)


def test_a_saved_result_keeps_everything(result, tmp_path):
    result.save(tmp_path / "result")
    loaded = WeightedSamples.load(tmp_path / "result")
    assert str(loaded) == str(result) and loaded.stages == result.stages
    assert (
        torch.equal(loaded.log_target, result.log_target) and loaded.provenance.dims == result.provenance.dims
    )


def test_the_checks_are_saved(tmp_path):
    provenance = Provenance(method="a long way", checks=("The mass was found.",))
    WeightedSamples(torch.arange(9.0), torch.zeros(9), provenance=provenance).save(tmp_path / "result")
    loaded = WeightedSamples.load(tmp_path / "result")
    assert loaded.checks == ("The mass was found.",) and "draws by a long way" in str(loaded)


def test_format_1_still_opens():
    loaded = WeightedSamples.load(Path(__file__).parents[1] / "data" / "format_1.safetensors")
    assert loaded.samples["z"].tolist() == [0.0, 1.0, 2.0, 3.0] and float(loaded.mean("z")) == pytest.approx(
        1.0
    )
    assert loaded.present["k"].tolist() == [True, False, True, True] and loaded.diagnostics.num_nan == 1
    assert loaded.provenance.design.sizes == (2, 2) and "A problem." in loaded.diagnostics.reasons
    assert loaded.stages[0].name == "Drawing" and loaded.provenance.bounds["z"] == (0.0, float("inf"))


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    (tmp_path / "result").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        result.save(tmp_path / "result")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_cut_foreign_and_newer_files(result, tmp_path):
    path = tmp_path / "file"
    result.save(path)
    whole = path.read_bytes()
    ours = {"format": "pyro_is.WeightedSamples"}
    for write, message in [
        (lambda: path.write_bytes(whole[:-9]), "cut short"),
        (lambda: path.write_bytes(b""), "cut short"),
        (lambda: torch.save(torch.ones(1), path), "not a saved"),
        (lambda: save_file({"x": torch.ones(1)}, path), "not a saved"),
        (lambda: save_file({"x": torch.ones(1)}, path, ours | {"version": "4"}), "newer"),
        (lambda: save_file({"x": torch.ones(1)}, path, ours | {"version": "1", "record": "[]"}), "damaged"),
    ]:
        write()
        with pytest.raises(PyroISError, match=message):
            WeightedSamples.load(path)


def test_format_2_still_opens():
    loaded = WeightedSamples.load(Path(__file__).parents[1] / "data" / "format_2.safetensors")
    found = loaded.provenance
    assert loaded.samples["z"].tolist() == [0.0, 3.0, 1.0, 2.0, 2.0, 1.0, 3.0, 0.0] and found.chains == 2
    assert (found.method, found.mixing.divergences, found.masks) == ("a method", 1, {"z": (0,)})
    assert found.data["y"].total == 3.0 and found.data["factor"] is None
    assert float(loaded.log_evidence) == pytest.approx(-2.0) and "A doubt." in loaded.log_evidence.reasons


def test_format_3_still_opens():
    loaded = WeightedSamples.load(Path(__file__).parents[1] / "data" / "format_3.safetensors")
    found = loaded.provenance
    assert loaded.samples["z"].tolist() == [0.0, 1.0, 2.0, 3.0] and loaded.checks == ("A check.",)
    assert (found.method, found.fixed, found.series) == ("a route", {"z": (0,)}, {"y": [[1.0], [2.0]]})
    assert (found.params["slope"].total, found.interventions["dose"].total) == (2.0, 3.0)


def test_no_changed_byte_goes_unnoticed(tmp_path):
    whole, path = (
        (Path(__file__).parents[1] / "data" / "format_3.safetensors").read_bytes(),
        tmp_path / "file",
    )
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 2]) + whole[place + 1 :])
        try:
            loaded = WeightedSamples.load(path)
        except PyroISError:
            continue
        assert whole[:place].endswith(b'"version":"') and loaded.checks == ("A check.",), place
