import copy
import json
import pickle

import jax
import numpy as np
import pytest
from family_table import CASES
from numpy.testing import assert_array_equal
from reference import DATA

import jaxhaz as jh

BLADE = jh.datasets.main_rotor_blade()


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert_array_equal(x, y, strict=True)


def test_every_model_makes_an_exact_round_trip(tmp_path):
    for case in CASES:
        jh.save(case.model, tmp_path / "model.json")
        assert_same(jh.load(tmp_path / "model.json", [type(case.model)]), case.model)


def test_fits_make_an_exact_round_trip(tmp_path):
    with pytest.warns(jh.FitWarning):
        batch = jh.fit(
            jh.Weibull,
            jh.Lifetimes.stack([BLADE, [7, 7], jh.Lifetimes.grouped([0, 1, 2], [3, 4, 5])]),
        )
    for fit in (batch, jh.fit_quantiles(jh.Weibull, BLADE, positions="median", fixed={"shape": 2})):
        jh.save(fit, tmp_path / "fit.json")
        assert_same(again := jh.load(tmp_path / "fit.json"), fit)
        assert repr(again) == repr(fit)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_fit_can_be_copied_and_pickled(copied):
    plain = jh.fit(jh.Weibull, BLADE)
    assert_same(again := copied(plain), plain)
    assert repr(again) == repr(plain) and again.quantile(0.1) == plain.quantile(0.1)
    assert jh.profile_interval(again, "shape") == jh.profile_interval(plain, "shape")
    penalised = jh.fit(jh.Weibull, BLADE, penalty=lambda model: model.shape**2)
    assert repr(copied(penalised)) == repr(penalised)


def test_a_fit_is_not_loaded_into_fields_that_have_moved(tmp_path):
    def family(*names, size=None):
        body = {name: jh.positive(size=size if name == "k" else None) for name in names}
        body["cumulative_hazard"] = lambda model, t: (t / model.s) ** model.k
        body["__annotations__"] = dict.fromkeys(names, float)
        return type(jh.Model)("Own", (jh.Model,), body)

    jh.save(fit := jh.fit(family("k", "s"), BLADE), path := tmp_path / "fit.json")
    assert jh.load(path, [family("k", "s")]).params == fit.params
    with pytest.raises(jh.DataError, match="declared k, s, in that order"):
        jh.load(path, [family("s", "k")])
    with pytest.raises(jh.DataError, match="has 2 parameters, but Own now has 3"):
        jh.load(path, [family("k", "s", size=2)])
    jh.save(fit.model, path)
    assert jh.load(path, [family("s", "k")]).params == fit.params


def test_stored_files_of_format_1_open():
    fit = jh.load(DATA / "saved_1" / "loglog.json")
    assert fit.loglik == pytest.approx(-430.8222031, abs=1e-7)
    assert fit.stderr["shape"] ** 2 == pytest.approx(0.0196155, rel=1e-5)
    assert_array_equal(fit.data.time, BLADE.time)
    regression = jh.load(DATA / "saved_1" / "regression.json")
    assert regression.model.given(site="b").mean() == pytest.approx(5)
    batch = jh.load(DATA / "saved_1" / "batch.json")
    assert batch.data.groups == ("a", "b") and "no failures" in batch[1].message
    for name in ("least_squares", "percentiles", "moments", "truncated_normal"):
        assert jh.load(DATA / "saved_1" / f"{name}.json").ok
    stored = {path.stem: jh.load(path) for path in (DATA / "saved_1" / "models").iterdir()}
    assert len(stored) == 31
    for case in CASES:
        if str(case) in stored:
            assert_same(stored[str(case)], case.model)


def test_newer_damaged_and_foreign_files(tmp_path):
    path, text = tmp_path / "fit.json", (DATA / "saved_1" / "loglog.json").read_text()
    for content, message in [
        (json.dumps(json.loads(text) | {"version": 4}), "newer jaxhaz"),
        (text[:-50], "damaged"),
        (text.replace("1634.3", "1634.4"), "has changed"),
        ("[1]", "not written by"),
    ]:
        path.write_text(content)
        with pytest.raises(jh.DataError, match=message):
            jh.load(path)
    jh.save(CASES[-1].model, path)
    with pytest.raises(jh.DataError, match=r"families=\[ByMap\]"):
        jh.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    jh.save(jh.Exponential(1.0), path := tmp_path / "model.json")

    def full(_):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        jh.save(jh.Exponential(np.ones(3)), path)
    assert jh.load(path).rate == 1 and list(tmp_path.iterdir()) == [path]


def test_a_fit_to_resampled_data_is_saved_whole(tmp_path):
    data = jh.resample([1.0, 2.0, 4.0], 2)[0]
    jh.save(jh.fit(jh.Exponential, data), tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").data.time.tolist() == data.time.tolist()
    assert jh.Lifetimes.stack([data, [1.0, 2.0]]).shape == (2, 3)


def test_a_stored_penalised_fit_opens():
    """A gamma prior of shape 4 and rate 20, on three failures in 10 units of time."""
    fit = jh.load(DATA / "saved_2" / "penalised.json")
    assert fit.params["rate"] == pytest.approx(6 / 30)
    assert fit.stderr["rate"] == pytest.approx(0.2 / 6**0.5)
    assert fit.degrees_of_freedom == pytest.approx(3 / 6)
    with pytest.raises(jh.FitError, match="penalty"):
        jh.profile_interval(fit, "rate")


@pytest.mark.parametrize("path", sorted((DATA / "saved_2").iterdir()), ids=lambda path: path.stem)
def test_a_stored_file_of_format_2_is_written_again_as_it_was(path, tmp_path):
    jh.save(jh.load(path), tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again["content"] == json.loads(path.read_text())["content"]


class Dosed(jh.Model):
    rate: float = jh.positive()
    x: float = jh.covariate()

    def cumulative_hazard(self, t):
        return self.rate * (1 + self.x) * t


@pytest.mark.parametrize("path", sorted((DATA / "saved_3").iterdir()), ids=lambda path: path.stem)
def test_a_stored_file_of_format_3_opens_whole(path, tmp_path):
    fit = jh.load(path, [Dosed])
    assert jh.log_likelihood(fit.model, fit.data).sum() == pytest.approx(fit.loglik)
    jh.save(fit, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())
