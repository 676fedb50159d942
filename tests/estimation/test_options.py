"""Every option is used or refused, alone and beside every other."""

import inspect
import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.estimation.options import DATA, USES
from jade_torch.names import METHODS

N, B, L, POWER = 12, 3, 30, 1e-3
RING = jt.Array.uca(N, 0.8)
LIVE = [n for n in range(N) if n not in (2, 7)]
AZIMUTH, ELEVATION = np.array([[30, 150], [200, 290], [80, 340]]), np.array([35, 50])
OPTIONS = "mask", "colour", "level", "wavelength", "init", "differentiable", "count", "range"
NAMES = {"mask": "mask=", "init": "init=", "differentiable": "differentiable=True"}
NAMES |= {"wavelength": "wavelength="}
KINDS = "snapshots", "scenes", "covariances"
TRIED = "ml", "jade", "unrolled", "nomp", "music"


def cases():
    """Every pair of options on every kind of data that takes both. The methods take turns."""
    rng = np.random.default_rng(0)
    for kind in KINDS:
        taken = [o for o in OPTIONS if o not in NAMES or kind in USES[NAMES[o]].data]
        for pair in combinations(taken, 2):
            # MUSIC's grid leaves too much of a source to count beside it.
            method = rng.choice(TRIED[: -1 if {"count", "range"} & {*pair} else None])
            yield pytest.param(kind, str(method), pair, id="-".join([kind, method, *pair]))


def run(kind, y, array, K, **options):
    if kind == "covariances":
        R = y.swapaxes(-1, -2) @ y.conj() / L
        return jt.estimate_covariance(R, array, K, num_snapshots=L, **options)
    return jt.estimate(y, array, K, combine=kind == "scenes" and "each", **options)


@pytest.mark.filterwarnings("ignore::jade_torch.PoorFitWarning")
@pytest.mark.parametrize(("kind", "method", "pair"), [*cases()])
def test_a_pair_of_options_gives_what_the_scene_gives_without_them(
    kind, method, pair, rng, gaussian
):
    wavelength = np.array([1.0, 1.1, 0.93]) if "wavelength" in pair else np.ones(B)
    level = np.array([1.0, 6.0, 0.3]) if "level" in pair else np.ones(B)
    root = np.eye(N)
    if "colour" in pair:  # each row's own noise has no correlations
        mixing = 0 if "level" in pair else 0.3 * gaussian(rng, N, N) / N**0.5
        root = np.diag(np.linspace(0.5, 2, N)) + mixing
    colour = root @ root.conj().T
    A = np.array(
        [
            RING.with_wavelength(w).steering(az, ELEVATION)
            for w, az in zip(wavelength, AZIMUTH, strict=True)
        ]
    )
    y = np.exp(2j * np.pi * rng.random((B, L, 2))) * [1, 0.6] @ A
    # The noise is stated at four times its power, so that the error bars show whether it was used.
    y += np.sqrt(POWER * level / 4)[:, None, None] * gaussian(rng, B, L, N) @ root.T
    y = y[:, 0] if kind == "snapshots" else y

    given, shared = {}, {"method": method}
    K = None if {"count", "range"} & {*pair} else 2
    shared |= {"max_sources": 3, "false_alarm": 1e-5} if "count" in pair else {}
    shared |= {"dynamic_range": 15} if "range" in pair else {}
    if "level" in pair:
        given["noise"] = (
            POWER * level[:, None] * (colour.diagonal().real if "colour" in pair else 1)
        )
    elif "colour" in pair:
        given["noise"] = POWER * colour
    live, stated = LIVE if "mask" in pair else list(range(N)), y
    if "mask" in pair:
        given["mask"] = np.isin(np.arange(N), LIVE)
        stated = np.where(given["mask"], y, np.nan)
    if "wavelength" in pair:
        given["wavelength"] = wavelength
    if "init" in pair:
        given["init"] = jt.estimate(A.sum(1), RING, 2).direction
    if "differentiable" in pair:
        given["differentiable"], stated = True, torch.tensor(stated, requires_grad=True)

    if refused := [NAMES[o] for o in pair if o in NAMES and method not in USES[NAMES[o]].methods]:
        with pytest.raises(ValueError, match="|".join(map(re.escape, refused))):
            run(kind, stated, RING, K, **given, **shared)
        return
    batch = run(kind, stated, RING, K, **given, **shared)
    if "differentiable" in pair:
        (gradient,) = torch.autograd.grad(batch.uv[:, :2].sum(), stated)
        assert (gradient[..., live].abs().flatten(1).sum(1) > 0).all()
        assert gradient.isfinite().all()

    W = np.linalg.inv(np.linalg.cholesky(colour[np.ix_(live, live)]))
    for row in rng.permutation(B):
        array = jt.Array(RING.positions[live], wavelength[row], coupling=W)
        noise = POWER * level[row] if "noise" in given else None
        alone = run(kind, y[row][..., live] @ W.T, array, K, noise=noise, **shared)
        found = {
            name: np.asarray(value[row].tolist())
            for name, value in vars(batch).items()
            if hasattr(value, "tolist")
        }
        assert found["count"] == alone.count == 2
        np.testing.assert_allclose(found["uv"][:2], alone.uv[:2], atol=2e-3)
        np.testing.assert_allclose(found["amplitude"][:2], alone.amplitude[:2], atol=0.02)
        np.testing.assert_allclose(found["azimuth_std"][:2], alone.azimuth_std[:2], rtol=0.1)


def test_the_table_names_the_arguments_that_each_call_has():
    calls = {"snapshots": jt.estimate, "scenes": jt.estimate, "covariances": jt.estimate_covariance}
    for option, use in USES.items():
        name = option.partition("=")[0]
        for kind, call in calls.items():
            assert (name in inspect.signature(call).parameters) == (kind in use.data), option
        is_recorded = any(kind.startswith("recorded") for kind in use.data)
        assert (name in inspect.signature(jt.estimate_recording).parameters) == is_recorded, option


def manual_table():
    lines = [["Option", *DATA.values(), "Methods"], ["---"] * (len(DATA) + 2)]
    for option, (data, methods) in USES.items():
        others = [name for name in METHODS if name not in methods]
        listed = ", ".join(f"`{name}`" for name in min(others, methods, key=len))
        takers = (
            "All" if not others else f"All but {listed}" if len(others) < len(methods) else listed
        )
        lines.append([f"`{option}`", *("yes" if kind in data else "no" for kind in DATA), takers])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def test_the_manual_shows_the_table():
    page = (Path(__file__).parents[2] / "docs" / "interface.md").read_text(encoding="utf-8")
    assert manual_table() in page, manual_table()


def test_a_mask_keeps_the_coupling_from_the_sensors_that_it_hides(rng, gaussian):
    array = jt.Array(RING.positions, coupling=np.eye(N) + 0.25j * np.roll(np.eye(N), 1, 1))
    y = gaussian(rng, B, L, 1) * array.steering(AZIMUTH[:, :1], 40) + 1e-3 * gaussian(rng, B, L, N)
    for data, how in [(y, {"combine": "each"}), (y[:, 0], {"method": "nomp"})]:
        found = jt.estimate(data, array, 1, mask=np.isin(np.arange(N), LIVE), **how)
        np.testing.assert_allclose(found.azimuth, AZIMUTH[:, :1], atol=0.1)


@pytest.mark.parametrize("method", ["ml", "jade", "music"])
def test_a_mask_that_opens_grating_lobes_is_flagged_and_one_that_shortens_is_not(method):
    line, n = jt.Array.ula(12), np.arange(12)
    y, how = line.steering(40, 0), {"method": method, "refine": False}
    with pytest.warns(jt.AmbiguityWarning):
        assert jt.estimate(y, line, 1, mask=n % 2 == 0, **how).ambiguous
    assert not jt.estimate(y, line, 1, mask=n < 5, **how).ambiguous


def test_as_many_estimates_as_sensors_may_each_state_their_own_noise(rng):
    y, powers = jt.simulate(RING, 1, N, snr_db=40).snapshots, rng.uniform(0.01, 0.1, (N, N))
    bars = jt.estimate(y, RING, 1, noise=powers).azimuth_std
    assert bars[5] == pytest.approx(jt.estimate(y[5], RING, 1, noise=powers[5]).azimuth_std)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_each_scene_of_a_batch_has_its_own_faults(kind, rng, gaussian):
    y = gaussian(rng, 5, 200, 1) * RING.steering(70, 40) + 0.05 * gaussian(rng, 5, 200, N)
    y[0, :, 3] *= -1
    y[1, :, 2:] = 0
    y[2, :, 5] = 0
    found = run(kind, y, RING, 1)
    assert found.poor_fit.tolist() == [True, False, False, False, False]
    assert found.status[1] == jt.Status.TOO_FEW_SENSORS
    assert [row.dead_channels for row in found[2:]] == [(5,), (), ()]
    np.testing.assert_allclose(found.azimuth[2:], 70, atol=0.5)
    with pytest.raises(ValueError, match="too few"):
        run(kind, y[1], RING, 1)


def test_a_start_holds_a_faint_combination_on_its_lobe(rng, gaussian):
    with pytest.warns(jt.AmbiguityWarning):
        line = jt.Array.ula(6, 1.0)
    for angle in (30, -30):  # each is the other's alias
        y = 0.25 * gaussian(rng, 600, 1) * line.steering(30, 0) + gaussian(rng, 600, 6)
        start = [[np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0]]
        with pytest.warns(UserWarning, match="."):
            found = jt.estimate(y, line, 1, method="ml", refine=False, combine=True, init=start)
        assert found.broadside[0] == pytest.approx(angle, abs=3)


def test_the_beams_do_without_the_sensors_that_the_estimate_did(rng, gaussian):
    sent = gaussian(rng, 100, 2) * [2, 1]
    mask, y = np.isin(np.arange(N), LIVE), sent @ RING.steering(AZIMUTH[0], ELEVATION)
    spoilt = np.where(mask, y, 99) + 1e-4 * gaussian(rng, 100, N)
    found = jt.estimate(spoilt, RING, 2, combine=True, mask=mask)
    np.testing.assert_allclose(jt.separate(spoilt, RING, found), sent, atol=0.01)
    hidden = np.ma.array(spoilt, mask=np.tile(~mask, (100, 1)))
    whole = jt.estimate(y, RING, 2, combine=True)
    np.testing.assert_allclose(jt.separate(hidden, RING, whole), sent, atol=0.01)
    with pytest.raises(ValueError, match="another array"):
        jt.separate(y[:, :8], jt.Array.uca(8, 0.5), found)


def test_the_windows_of_several_bands_are_not_separated_as_one(rng, gaussian):
    y = gaussian(rng, 4000, 1) * RING.steering(70, 40) + 0.01 * gaussian(rng, 4000, N)
    bands = [(100, 200), (-300, -200)]
    with pytest.raises(ValueError, match="several bands"):
        jt.separate(
            y, RING, jt.estimate_recording(y, RING, 1, window=2000, band=bands, sample_rate=1e3)
        )


def test_a_recording_refuses_each_and_tells_of_a_frequency_that_scales_nothing(rng, gaussian):
    y = gaussian(rng, 50, 1) * RING.steering(70, 40)
    with pytest.raises(ValueError, match="window="):
        jt.estimate_recording(y, RING, combine="each")
    assert "in wavelengths" in jt.estimate_recording(y, RING, frequency=1e9).notes[0]
    assert not jt.estimate_recording(y, RING.positions, frequency=3e8).notes


def test_a_stream_is_warned_of_when_it_goes_bad_and_only_once(rng, gaussian):
    def pieces():
        for index in range(12):
            K = 1 if index < 3 else 2
            A = RING.steering(AZIMUTH[0, :K], ELEVATION[:K])
            yield gaussian(rng, 640, K) @ A + 0.05 * gaussian(rng, 640, N)

    with pytest.warns(jt.PoorFitWarning, match="ask for more") as caught:
        assert len(list(jt.estimate_recording(pieces(), RING, 1, window=32))) == 240
    assert len(caught) == 1


def test_phase_errors_that_repeat_along_a_radar_are_not_taken_for_sources(rng):
    radar = jt.Array.mimo([[0, 4 * t] for t in range(8)], [[0, r / 2] for r in range(8)])
    phases = 0.6 * (rng.normal(size=(8, 1)) + rng.normal(size=8))
    with pytest.warns(jt.PoorFitWarning, match="calibrate"):
        jt.estimate(radar.steering(10, 0) * np.exp(1j * phases).ravel(), radar, 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jt.estimate_covariance(np.eye(N), RING.positions), "jade_torch.Array"),
        (lambda: jt.estimate(np.ones((B, N)), RING, noise=np.ones((2, 1))), r"\(3, 1\)"),
        (lambda: jt.estimate(np.ones((B, N)), RING, noise=-np.ones((B, 1))), "positive"),
        (lambda: jt.Study(RING, 1, seed=0.5), "seed"),
    ],
)
def test_a_wrong_call_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_an_empty_batch_takes_a_mask_and_noise():
    found = jt.estimate(np.ones((0, N)), RING, mask=np.arange(N) > 0, noise=np.ones((0, 1)))
    assert found.mask.shape == (0, N)
