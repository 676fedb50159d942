from pathlib import Path

import numpy as np
import pytest

import jade_torch as jt

RING = "--uca 8 --radius 0.5"


def write_directions(azimuth, elevation):
    rows = np.transpose(np.broadcast_arrays(np.atleast_1d(azimuth), elevation))
    np.savetxt("d.csv", rows, delimiter=",", header="azimuth,elevation", comments="")


def test_a_pattern_is_reported_with_its_coverage_and_drawn(jade, faulty):
    azimuth, elevation = (x.ravel() for x in np.mgrid[-60:61:20, 20:61:20])
    np.save("p.npy", faulty("pattern").true.steering(azimuth, elevation))
    write_directions(azimuth, elevation)
    report = jade(f"calibrate p.npy --directions d.csv {RING} --plot c.png").out
    assert "patterns of order" in report
    assert "covered azimuths 300° to 60° and elevations 20° to 60°. Elsewhere" in report
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")


def test_a_pattern_does_not_paper_over_a_mirrored_ring(jade, faulty):
    azimuth = np.arange(0, 360, 4)
    np.save("p.npy", faulty().nominal.steering(-azimuth, 30))
    write_directions(azimuth, 30)
    assert "--clockwise" in jade(f"calibrate p.npy --directions d.csv {RING}").err
    assert not Path("calibration.json").exists()


@pytest.mark.parametrize("cure", ["--remove-dc", "--sample-rate 1e5 --band 9000,11000"])
def test_a_long_tone_is_parted_from_an_offset(jade, faulty, misfit, rng, gaussian, cure):
    rig, tone = faulty("gains"), np.exp(0.2j * np.pi * np.arange(120_000))
    np.save("p.npy", np.outer(tone, rig.true.steering(40, 30)) + 2 * gaussian(rng, 8))
    write_directions(40, 30)
    assert "unchecked" in jade(f"calibrate p.npy --directions d.csv {RING} {cure}").err
    assert misfit(rig.true, jt.load_calibration("calibration.json"), 200, 50) < 1e-4


def test_each_file_may_be_one_direction(jade, faulty, misfit, rng, gaussian):
    rig, azimuth = faulty("gains"), [0, 120, 240]
    for angle in azimuth:
        np.save(f"{angle}.npy", rig.true.steering(angle, 30) * gaussian(rng, 20, 1))
    write_directions(azimuth, 30)
    assert (
        "after   median   0.00°"
        in jade(f"calibrate 0.npy 120.npy 240.npy --directions d.csv {RING}").out
    )
    refusal = jade(f"calibrate 0.npy 120.npy --directions d.csv {RING}").err
    assert "has 3 directions: give one for each of 40 pilots, or one for each of 2 files" in refusal


def test_blind_reports_its_gain_or_leaves_the_file_alone(jade, faulty):
    np.save("faulty.npy", faulty("gains", "coupling").hear(200).snapshots)
    np.save("ideal.npy", faulty().hear(200).snapshots)
    assert "or --blind" in jade(f"calibrate faulty.npy {RING}").err
    done = jade(f"calibrate faulty.npy --blind {RING} --plot c.svg")
    assert "Fitted full coupling for" in done.out
    assert "cannot see an error that only moves directions" in done.out
    assert "Calibrating: " in done.err
    saved = Path("calibration.json").read_bytes()
    assert "fit no better" in jade(f"calibrate ideal.npy --blind {RING}").err
    assert Path("calibration.json").read_bytes() == saved


@pytest.mark.parametrize(("faults", "is_noted"), [((), True), (("gains",), False)])
def test_a_fit_that_locates_worse_than_none_says_so(jade, faulty, rng, gaussian, faults, is_noted):
    azimuth = np.arange(0, 360, 30)
    pilots = faulty(*faults).true.steering(azimuth, 30)
    np.save("p.npy", pilots + 0.02 * gaussian(rng, *pilots.shape))
    write_directions(azimuth + rng.normal(0, 2, 12) * is_noted, 30)
    run = jade(f"calibrate p.npy --directions d.csv {RING} --model coupling")
    assert (run.status, "better without it" in run.err) == (0, is_noted)
