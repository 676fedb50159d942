import math

import matplotlib.image
import numpy as np
import pytest
from scipy.special import j0, jn_zeros

import jade_torch as jt
from jade_torch.model.geometry import distances
from jade_torch.toolkit.layout import design as designing


def test_a_line_and_a_ring_have_the_beams_of_their_closed_forms():
    line, ring = jt.describe(jt.Array.ula(40, 0.4), 20), jt.describe(jt.Array.uca(32, 1.5), 20)
    assert line.beamwidth == pytest.approx(0.886 / 16, 0.01)
    assert line.side_lobe_db == pytest.approx(-13.24, abs=0.03)
    assert j0(math.pi * 1.5 * ring.beamwidth) ** 2 == pytest.approx(0.5, 0.01)
    assert ring.side_lobe_db == pytest.approx(20 * math.log10(-j0(jn_zeros(1, 1)[0])), abs=0.03)
    assert ring.rms_error == pytest.approx(1 / (2 * math.pi * 1.5) * (2 / 3200) ** 0.5, 0.03)
    assert (ring.bound / ring.rms_error, ring.outliers) == pytest.approx((1, 0), 0.03)


def test_a_view_that_hides_a_grating_lobe_ends_the_outliers():
    whole = jt.describe(jt.Array.uca(6, 0.6))
    narrow = jt.describe(jt.Array.uca(6, 0.6, elevation_range=(45, 90)))
    assert whole.side_lobe_db > -0.1 > -4 > narrow.side_lobe_db
    assert whole.outliers > 0.05 > 0.001 > narrow.outliers
    assert ["side lobe over the source" in str(each) for each in (whole, narrow)] == [True, False]


def test_an_error_under_the_bound_is_explained():
    level, whole = (jt.Array.uca(8, 0.5, elevation_range=view) for view in ((0, 0), None))
    assert "held to the view" in str(told := jt.describe(level))
    assert told.rms_error == pytest.approx(told.bound / 2**0.5, 0.03)
    assert "held to the view" not in str(jt.describe(whole))


def test_any_shape_is_described_and_drawn(layout):
    told = jt.describe(jt.Array(layout, azimuth_range=(-50, 50), elevation_range=(10, 50)), 30)
    assert 0.5 < told.rms_error / told.bound < (1.1 if told.array.sky.stretch > 0.1 else 2)
    assert told.beamwidth <= told.widest_beamwidth
    assert len(told.plot().axes) >= 2


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(designing, "_STEPS", 80)
    monkeypatch.setattr(designing, "_MOST_STARTS", 3)


@pytest.mark.parametrize(("dimensions", "radius"), [(1, 0.4), (2, 0.2), (3, 0.1)])
def test_a_design_keeps_its_limits_and_beats_the_best_uniform_layout(dimensions, radius, brief):
    view = {"elevation_range": None, "azimuth_range": None}
    ours, uniform = designing.designed(8, radius, 0.1, 0.04, 8.0, dimensions, 1, False, **view)
    assert distances(ours.array.positions).min() >= 0.04 * (1 - 1e-8)
    assert np.linalg.norm(ours.array.positions, axis=1).max() <= radius * (1 + 1e-8)
    assert ours.array.sky.dimensions == dimensions
    assert jt.describe(ours.array, 8, seed=2).rms_error < 0.9 * uniform.rms_error


def test_a_design_is_seeded_and_the_only_layout_that_fits_is_found(brief):
    first, second = (jt.design(5, 2, dimensions=1, progress=False) for _ in range(2))
    assert first == second
    full = jt.design(5, 1, min_spacing=0.5, dimensions=1, progress=False)
    np.testing.assert_allclose(np.sort(full.positions[:, 1]), [-1, -0.5, 0, 0.5, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--sensors 20 --radius 0.5 --min-spacing 0.5", "lower --min-spacing"),
        ("--sensors 2 --radius 1", "lower --dimensions"),
        ("--sensors 8 --radius 100", "outside the supported"),
        ("--sensors 8 --radius 20cm", "add --frequency"),
        ("--sensors 8 --radius 1 --output p.npy", ".csv"),
    ],
)
def test_limits_that_cannot_be_met_are_named(flags, cause, jade):
    assert cause in jade(f"design {flags}").err


def test_the_commands_read_what_design_wrote(jade, tmp_path, brief):
    wave = "--frequency 2.4GHz --snr 8 --azimuth-range=-60,60"
    designed = jade(f"design --sensors 5 --radius 30cm --min-spacing 5cm --dimensions 1 {wave}").out
    described = jade(f"describe --positions positions.csv {wave} --plot beam.png").out
    assert described.split("\nWidths")[0] in designed
    assert matplotlib.image.imread(tmp_path / "beam.png").std() > 0.05
    assert "as --output to overwrite it" in jade("design --sensors 3 --radius 1").err
