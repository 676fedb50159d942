"""The loops against the tensors, and the way in which they are built and run."""

import importlib
import multiprocessing
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.estimation.assessing import fitted
from jade_torch.model.array import changed
from jade_torch.model.bound import angle_deviations
from jade_torch.model.directions import to_angles
from jade_torch.model.imperfections import Imperfections, blank_pattern
from jade_torch.model.sources import Located, Observation
from jade_torch.search import compiled, ml, records
from jade_torch.search.compiled import share
from jade_torch.search.kernels import jit

VIEWS = [
    {},
    {"azimuth_range": (-50, 120)},
    {"azimuth_range": (100, 20), "elevation_range": (-30, 40)},
]


def imperfect(positions, rng, gaussian, **view):
    """With every departure from ideal sensors at once."""
    array, N = jt.Array(positions, **view), len(positions)
    pattern = blank_pattern(array.sky, jt.simulate(array, 1, 60).direction[:, 0], 2)
    pattern = pattern._replace(weights=0.05 * gaussian(rng, len(pattern.centres) + 1, N))
    coupling, offsets = np.eye(N) + 0.1 * gaussian(rng, N, N), 0.02 * rng.normal(size=(N, 3))
    return changed(array, Imperfections(coupling, 0.3, 9.0, None, pattern, None, 0.01, offsets))


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("sensors", ["ideal", "unequal", "imperfect"])
def test_the_loops_and_the_tensors_hold_one_model(layout, view, sensors, rng, gaussian):
    """Responses, slopes, the view, the side reported and the error bars, at random points."""
    gains = 2 + 0.3 * gaussian(rng, len(layout)) if sensors == "unequal" else None
    array = jt.Array(layout + 0.3, coupling=gains, **view)
    array = imperfect(layout, rng, gaussian, **view) if sensors == "imperfect" else array
    N, D, L = len(layout), array.sky.dimensions, 1 if sensors == "ideal" else 3
    Y, points = torch.from_numpy(gaussian(rng, 40, N, L)), rng.uniform(-0.65, 0.65, (40, 2, D))
    Y, points = Y * N**0.5 / Y.norm(dim=(1, 2), keepdim=True), torch.from_numpy(points)
    observed = Observation(Y, min(L, 2), 5, starts=points[:, None])
    given = Located(points, torch.zeros(40).long(), torch.zeros(40).bool())

    loops = ml.search(array, observed, 2, records.Effort.AS_GIVEN)
    tensors = fitted(array, observed, given, marks_weak=False)
    # The view can put two points on one another, where only rounding decides.
    apart = array.sky.cosines(tensors.direction).diff(dim=1).norm(dim=-1)[:, 0].numpy() > 0.05
    assert apart.sum() > 20
    for name, ours, theirs in zip(loops._fields, loops, tensors, strict=True):
        np.testing.assert_allclose(ours[apart], theirs[apart], 1e-4, 1e-6, err_msg=name)


def test_the_compiled_angles_are_those_of_the_formulas(rng):
    poles = [[0, 0, 1], [0, 0, -1], [1, -1e-20, 0], [np.nan] * 3]
    toward = np.vstack([poles, rng.normal(size=(20, 3))]).reshape(4, 6, 3)
    toward /= np.linalg.norm(toward, axis=-1, keepdims=True)
    root = rng.normal(size=(4, 6, 3, 3)) * 10 ** rng.uniform(-4, 1, (4, 6, 1, 1))
    covariance = root @ root.swapaxes(-1, -2)
    expected = *to_angles(toward), *angle_deviations(toward, covariance)
    np.testing.assert_allclose(compiled.angles_of(toward, covariance), expected, 1e-7)


def test_a_snapshot_at_its_own_wavelength_is_as_that_array_hears_it(layout, rng, gaussian):
    array, wavelengths = imperfect(layout, rng, gaussian), [0.93, 1.01, 1.2]
    tuned = [array.with_wavelength(wavelength) for wavelength in wavelengths]
    y = np.array([each.steering(20, 35) for each in tuned]) + 0.01 * gaussian(rng, 3, len(layout))
    together = jt.estimate(y, array, 1, wavelength=wavelengths)
    for each, row, found in zip(tuned, y, together, strict=True):
        alone = jt.estimate(row, each, 1)
        assert found.residual == pytest.approx(alone.residual, rel=1e-3)
        assert found.amplitude == pytest.approx(alone.amplitude, abs=0.01)


@pytest.fixture
def four_threads():
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(1)


def same(first, second):
    return all(
        np.array_equal(getattr(first, name), getattr(second, name), equal_nan=True)
        for name in ("direction", "uv_covariance", "amplitude", "count", "ambiguous", "weak")
    )


@pytest.mark.parametrize("K", [4, None])
def test_no_answer_depends_on_its_batch_its_threads_or_stale_memory(ring, K, four_threads):
    y = np.concatenate([jt.simulate(ring, k, 8, snr_db=15).snapshots for k in (0, 1, 2, 4)])
    together = jt.estimate(y, ring, K)
    with ThreadPoolExecutor(3) as pool:
        apart = list(pool.map(lambda row: jt.estimate(row, ring, K), y))
    assert all(map(same, together, apart))
    for memory in compiled._idle_memory:
        memory.view(np.uint8)[:] = 255  # which is NaN
    assert same(jt.estimate(y[::-1], ring, K)[::-1], together)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_fork_searches_on_threads_too(ring, four_threads):
    y = jt.simulate(ring, 4, 16).snapshots
    expected = jt.estimate(y, ring, 4)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert same(pool.apply_async(jt.estimate, (y, ring, 4)).get(60), expected)


def test_rows_are_shared_out_once_each(four_threads):
    done, threads = [], set()

    def solve(first, last):
        time.sleep(0.001)
        done.extend(range(first, last))
        threads.add(threading.get_ident())

    share(solve, 300)
    assert sorted(done) == list(range(300))
    assert 1 < len(threads) <= 4


def test_an_interrupt_stops_every_thread(four_threads):
    done, before = [], threading.active_count()

    def solve(first, last):
        time.sleep(0.005 * (last - first))
        done.extend(range(first, last))
        if first <= 20 < last:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        share(solve, 10_000)
    assert len(done) < 2000
    assert threading.active_count() == before


@pytest.fixture
def build(tmp_path, monkeypatch, capsys):
    """Build a small kernel afresh, as a new process would, and give what was said."""
    (tmp_path / "small.py").write_text("def scaling(by):\n    return lambda x: by * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "small", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def built(source=2):
        function = importlib.import_module("small").scaling(source)
        assert jit.build(function, (numba.int64,), bytes(source), "compiling")(4) == 4 * source
        return capsys.readouterr().err

    return built


def test_the_first_use_compiles_and_says_so_and_later_ones_do_not(build):
    assert "compiling" in build()
    assert not build()
    assert "compiling" in build(source=3)


@pytest.mark.parametrize("kept", [0, 0.5, 1])
def test_a_damaged_cache_mends_itself(build, tmp_path, kept):
    build()
    whole = (path := next(tmp_path.rglob("*.nbc"))).read_bytes()
    path.write_bytes((whole[:2000] + bytes(512) + whole[2512:])[: int(kept * len(whole))])
    assert "compiling" in build()
    assert not build()


def test_a_save_that_fails_leaves_no_older_code_to_be_loaded(build, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    build(source=2)
    monkeypatch.setattr(Path, "write_bytes", full)
    assert "No space" in build(source=3)
    assert "compiling" in build(source=3)


def test_with_nowhere_to_write_it_still_compiles_and_names_the_cure(build, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    assert "NUMBA_CACHE_DIR" in build()


def test_a_change_to_any_kernel_changes_the_key_of_the_cache(tmp_path):
    package = Path(jt.__file__).parent
    shutil.copytree(package / "search", tmp_path / "search", ignore=lambda *_: ["__pycache__"])
    keys = [compiled.source_of(tmp_path)]
    for path in [*tmp_path.glob("search/kernels/*.py"), tmp_path / "search/records.py"]:
        path.write_bytes(path.read_bytes() + b"\n")
        keys.append(compiled.source_of(tmp_path))
    assert len(set(keys)) == len(keys) > 10
