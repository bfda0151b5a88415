"""Traced programs that outlive their process. Here every call starts as a new process would."""

import jax
import numpy as np
import pytest

import jaxhaz as jh
from jaxhaz._numerics import batching, kept
from jaxhaz._search.estimator import Estimator

TIMES = np.array([1.0, 2.0, 5.0])


@pytest.fixture
def traces(tmp_path, monkeypatch):
    seen, call = [], Estimator.__call__
    monkeypatch.setattr(Estimator, "__call__", lambda *args: seen.append(1) or call(*args))
    monkeypatch.setattr(batching, "_compile", batching._compile.__wrapped__)
    monkeypatch.setattr(kept, "_folder", lambda: tmp_path / "traced")
    return seen


def rate(family=jh.Exponential, times=TIMES, **options):
    return jh.fit(family, times, **options).params["rate"]


def test_a_program_is_traced_again_only_when_it_could_differ(traces, tmp_path, monkeypatch):
    assert [rate(), rate(times=2 * TIMES)] == pytest.approx([3 / 8, 3 / 16], rel=1e-12)
    assert len(traces) == 1
    (entry,) = (tmp_path / "traced").iterdir()
    entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    assert [rate(), rate()] == pytest.approx([3 / 8, 3 / 8], rel=1e-12)
    assert len(traces) == 2
    assert rate(dtype=np.float32).dtype == np.float32
    assert rate(fixed={"rate": 7.0}) == 7
    assert len(traces) == 4
    monkeypatch.setattr(kept, "_SOURCE", [b"another release"])
    rate()
    assert len(traces) == 5


class Scaled(jh.Model):
    rate: float = jh.positive()

    def cumulative_hazard(self, t):
        return FACTOR * self.rate * t


FACTOR = 1.0


def test_a_users_family_is_never_kept(traces, tmp_path, monkeypatch):
    assert rate(Scaled) == pytest.approx(3 / 8)
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    assert rate(Scaled) == pytest.approx(3 / 16)
    assert not any(tmp_path.iterdir())


def test_a_folder_that_cannot_be_written_costs_only_time(traces, tmp_path):
    (tmp_path / "traced").write_text("A file is in the way.")
    assert rate() == pytest.approx(3 / 8)


def test_programs_are_kept_only_beside_a_cache_that_is_in_use():
    assert str(kept._folder().parent) == jax.config.jax_compilation_cache_dir
    with jax.default_device(jax.devices()[0]):
        assert kept._folder() is None


def test_the_folder_is_private_and_entries_that_others_could_write_are_dropped(traces, tmp_path):
    rate()
    assert (tmp_path / "traced").stat().st_mode & 0o777 == 0o700
    (tmp_path / "traced").chmod(0o775)
    assert rate() == pytest.approx(3 / 8) and len(traces) == 2
    assert (tmp_path / "traced").stat().st_mode & 0o777 == 0o700


def test_a_sealed_entry_that_is_no_program_is_replaced(traces, tmp_path):
    rate()
    (entry,) = (tmp_path / "traced").iterdir()
    entry.write_bytes(kept._seal(entry, b"junk") + b"junk")
    assert [rate(), rate()] == pytest.approx([3 / 8, 3 / 8]) and len(traces) == 2


def test_an_option_that_xla_lacks_is_left_out(traces, monkeypatch):
    options = {"xla_cpu_long_gone": True, "xla_backend_optimization_level": 0}
    monkeypatch.setitem(batching._OPTIONS, "tiny", options)
    assert batching._compiler_options("tiny") == {"xla_backend_optimization_level": 0}
    assert rate() == pytest.approx(3 / 8)
