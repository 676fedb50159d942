import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import jade_torch as jt


@pytest.fixture
def saved(ring, tmp_path):
    jt.save_weights(jt.load_weights(array=ring), tmp_path / "weights.pt")
    return tmp_path / "weights.pt"


@pytest.mark.parametrize(("sensors", "radius"), [(16, 1.0), (15, 0.9)])
def test_shipped_weights_beat_fixed_constants(oracle, sensors, radius):
    array, K = jt.Array.uca(sensors, radius), 4
    scenes = jt.simulate(array, K, 200, snr_db=25, level_spread_db=15, min_elevation=20)
    fixed = jt.Solver(array, jt.load_weights(array=array).settings)
    (lost, efficiency), (fixed_lost, _) = (
        oracle.score(jt.estimate(scenes.snapshots, array, K, method=m, refine=False), scenes, array)
        for m in ("unrolled", fixed)
    )
    assert lost < 0.8 * fixed_lost
    assert efficiency < 1.25


def test_users_weights_are_the_ones_used(ring, saved):
    y, solver = jt.simulate(ring, 2).snapshots, jt.load_weights(saved)
    with torch.no_grad():
        solver.rounds.offset += 0.5
    jt.save_weights(solver, saved)
    own = jt.estimate(y, ring, 2, method="unrolled", refine=False, weights=saved).uv
    np.testing.assert_array_equal(own, jt.estimate(y, ring, 2, method=solver, refine=False).uv)
    assert np.abs(own - jt.estimate(y, ring, 2, method="unrolled", refine=False).uv).max() > 1e-5


def test_weights_suit_the_same_ring_in_other_units_and_order():
    array = jt.Array.uca(16, 0.125, 0.125, first_angle=10, clockwise=True)
    result = jt.estimate(array.steering(70, 40), array, 1, method="unrolled", refine=False)
    assert result.azimuth[0] == pytest.approx(70, abs=0.5)


@pytest.mark.parametrize(
    ("array", "flags"),
    [
        (jt.Array.uca(16, 1.4), "--uca 16 --radius 1.4"),
        (jt.Array.ula(16, 0.4), "--ula 16 --spacing 0.4"),
    ],
)
def test_another_array_gets_the_command_to_run(saved, array, flags):
    with pytest.raises(ValueError, match=f"jade train {flags} --start shipped"):
        jt.load_weights(saved, array)


def test_shipped_weights_serve_every_shape(layout):
    gains = np.exp(1j * np.arange(len(layout)) ** 2)
    array = jt.Array(layout, coupling=gains)
    scenes = jt.simulate(array, 2, 20, snr_db=40, min_elevation=30, min_separation=0.5)
    alone, refined = (
        jt.estimate(scenes.snapshots, array, 2, method="unrolled", refine=refine).residual
        for refine in (False, True)
    )
    assert np.isnan(alone).sum() <= 1
    # Across a thin array the likelihood is nearly flat, and a few rounds do not reach its peak.
    assert np.nanmedian(alone / refined) < (1.05 if array.sky.stretch > 0.1 else 1.3)
    assert np.median(refined) < 1e-4


def test_shipped_weights_warn_outside_their_range():
    with pytest.warns(UserWarning, match=r"trained on lines of 4 to 64 sensors.*--ula 80"):
        jt.load_weights(array=jt.Array.ula(80, 0.5))
    with warnings.catch_warnings(action="error"):
        jt.load_weights(array=jt.Array.ula(60, 0.5))


def test_damaged_and_newer_files_are_refused(saved):
    whole, content = saved.read_bytes(), torch.load(saved, weights_only=True)
    middle = whole.index(content["parameters"]["layers.hidden"].numpy().tobytes())
    for damaged in (b"", whole[:middle], whole[:middle] + b"\0\0" + whole[middle + 2 :]):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jt.load_weights(saved)
    for change, cause in [({"version": 99}, "upgrade"), ({"parameters": {}}, "damaged")]:
        torch.save(content | change, saved)
        with pytest.raises(ValueError, match=cause):
            jt.load_weights(saved)


def test_a_pickle_is_never_run(saved, tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"format": Payload()}, saved)
    with pytest.raises(ValueError, match="damaged"):
        jt.load_weights(saved)
    assert not (tmp_path / "ran").exists()


def test_solving_imports_neither_lightning_nor_matplotlib():
    script = (
        "import sys, jade_torch as jt; array = jt.Array.uca(16, 1.0);"
        "jt.estimate(array.steering(0, 9), array, 1, method='unrolled');"
        "print(sorted({'lightning', 'matplotlib', 'h5py', 'soundfile'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
