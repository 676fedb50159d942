import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jade_torch as jt
from jade_torch.model.directions import to_angles
from jade_torch.toolkit.locating.earth import to_geographic, to_local

RING = jt.Array.uca(8, 0.5)
PANEL = jt.Array(np.array([(0, y / 2 + z / 2, z / 2) for y in range(6) for z in range(2)]))
CORNERS = np.array([[0, 0, 0], [10, 0, 0], [0, 8, 0], [10, 8, 0.0]])
INWARD = Rotation.from_euler("z", [[40], [140], [-40], [-140]], degrees=True).as_matrix()


@pytest.fixture
def heard(rng, gaussian):
    """Each array's result for sources at `places` (B, 3)."""

    def results(array, places, origins=CORNERS, rotations=INWARD, noise=0.05):
        offsets = (np.atleast_2d(places) - origins[:, None]) @ rotations
        y = array.steering(*to_angles(offsets / np.linalg.norm(offsets, axis=-1, keepdims=True)))
        return [
            jt.estimate(one + noise * gaussian(rng, *one.shape), array, 1, noise=noise**2)
            for one in y
        ]

    return results


def squared_misses(fix, places, axes=3):
    miss, covariance = (fix.position - places)[:, :axes], fix.covariance[:, :axes, :axes]
    return np.einsum("bi,bij,bj->b", miss, np.linalg.inv(covariance), miss)


@pytest.mark.parametrize("array", [RING, PANEL], ids=["ring", "skewed panel"])
def test_the_ellipse_holds_the_truth_as_often_as_it_says(array, heard, rng):
    places = rng.uniform([3, 2, 2], [7, 6, 4], (400, 3))
    fix = jt.triangulate(heard(array, places), CORNERS, INWARD)
    assert fix.used.all()
    assert np.mean(squared_misses(fix, places) < 7.81) == pytest.approx(0.95, abs=0.05)


@pytest.mark.parametrize(
    "array", [jt.Array.ula(8), jt.Array.uca(5, 0.35, elevation_range=(0, 0))], ids=["line", "level"]
)
@pytest.mark.parametrize("count", [2, 4])
def test_arrays_that_measure_one_angle_give_a_place_on_the_plan(array, count, heard, rng):
    places, poses = rng.uniform([3, 2, 0], [7, 6, 0], (300, 3)), (CORNERS[:count], INWARD[:count])
    fix = jt.triangulate(heard(array, places, *poses), *poses)
    assert fix.crossed.mean() > 0.98
    assert np.mean(squared_misses(fix, places, 2)[fix.crossed] < 5.99) > 0.9
    assert np.nanmedian(np.linalg.norm((fix.position - places)[:, :2], axis=1)) < 0.2


def test_coarse_bearings_that_cross_on_a_station_keep_a_wide_ellipse():
    origins = [[-200, 0], [0, -50], [200, 0], [150, 300]]
    fix = jt.triangulate([58, 32, -10, -130], origins, bearing_error=15)
    np.testing.assert_allclose(fix.position[:2], origins[3], atol=5)
    miss = fix.position[:2] - [75, 235]  # every bearing is within 16° of this place
    assert miss @ np.linalg.solve(fix.covariance[:2, :2], miss) < 5.99


def test_the_ellipse_spans_both_of_two_bearings_that_cross_as_well():
    origins, places = np.array([[0, 0], [100, 0], [100, 300]]), [[100, 100], [100, 125]]
    ring = jt.Array.uca(16, 1.0, elevation_range=(0, 0))
    offsets = np.array(places) - origins[:, None]
    waves = ring.steering(np.degrees(np.arctan2(offsets[..., 1], offsets[..., 0])), 0)
    # Two arrays give only the line through both places, and the first hears both alike.
    both = jt.estimate([1, 1j] @ waves[0], ring, 2)
    along = [jt.estimate(wave, ring, 1) for wave in waves[1:, 0]]
    fix = jt.triangulate([both, *along], origins, bearing_error=0.5)
    assert fix.crossed
    misses = fix.position[:2] - places
    assert (
        np.einsum("ki,ij,kj->k", misses, np.linalg.inv(fix.covariance[:2, :2]), misses) < 6
    ).all()


def test_an_array_that_hears_an_echo_or_nothing_is_left_out(heard):
    results = heard(RING, [4, 3, 3])
    for other in (heard(RING, [4, -3, 3])[1], jt.estimate(np.zeros((1, 8)), RING, 1)):
        fix = jt.triangulate([results[0], other, *results[2:]], CORNERS, INWARD)
        assert fix.used.tolist() == [[True, False, True, True]]
        np.testing.assert_allclose(fix.position[0], [4, 3, 3], atol=0.3)


@pytest.mark.parametrize(
    "angles",
    [[(90, 30), (90, 30)], [(120, 30), (60, 30)], [(45, 10), (135, 60)], [(0, 90), (0, 90)]],
    ids=["parallel", "parting", "passing each other", "straight up"],
)
def test_bearings_that_do_not_cross_get_no_place(angles, rng, gaussian):
    results = [
        jt.estimate(RING.steering(*a) + 0.02 * gaussian(rng, 200, 8), RING, 1) for a in angles
    ]
    fix = jt.triangulate(results, CORNERS[:2])
    assert fix.crossed.mean() < 0.02
    assert np.isnan(fix.position[~fix.crossed]).all()
    assert fix.plot().axes


def test_a_fine_azimuth_does_not_excuse_a_wide_miss_in_elevation(rng, gaussian):
    results = [
        jt.estimate(RING.steering(*angles) + 0.02 * gaussian(rng, 1000, 8), RING, 1)
        for angles in [(45, 8), (135, 60)]
    ]
    assert not jt.triangulate(results, CORNERS[:2]).crossed.any()


def test_three_lines_cannot_tell_which_of_them_hears_an_echo(heard):
    line, poses = jt.Array.ula(8), (CORNERS[:3], INWARD[:3])
    results = [*heard(line, [4, 3, 0], *poses)[:2], heard(line, [9, 6, 0], *poses)[2]]
    assert not jt.triangulate(results, *poses).crossed


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda r: (r[:1], CORNERS[:1]), "from 2 to"),
        (lambda r: (r, CORNERS[:3]), "finite origins"),
        (lambda r: (r, CORNERS, np.ones((4, 3, 3))), "rotation matrices"),
        (lambda r: ([r[0][0], r[1]], CORNERS[:2]), "as many estimates"),
        (lambda r: ([r[0], 2], CORNERS[:2]), "a Result from each"),
    ],
)
def test_bad_arguments_are_named(given, cause, heard):
    with pytest.raises(ValueError, match=cause):
        jt.triangulate(*given(heard(RING, [4, 3, 3])))


def test_a_minute_of_latitude_is_a_nautical_mile_and_the_way_back_is_exact():
    places = np.array([[45, 7, 0], [45 + 1 / 60, 7, 0], [44.7, 7.4, 900]])
    local, rotations = to_local(places, places[0])
    np.testing.assert_allclose(local[1], [0, 1852.2, -0.27], atol=0.05)
    np.testing.assert_allclose(to_geographic(local, places[0]), places, atol=1e-6)
    assert math.degrees(math.acos(rotations[1, 2, 2])) == pytest.approx(1 / 60, rel=1e-4)


@pytest.mark.parametrize("flags", ["--uca 8 --radius 0.5", "--ula 8 --spacing 0.5"])
def test_the_command_crosses_what_estimate_printed(flags, jade, tmp_path, rng, gaussian):
    array = RING if "uca" in flags else jt.Array.ula(8)
    sites = np.array([[52.0, 5, 0], [52.0, 5.01, 0]])
    origins, rotations = to_local(np.r_[sites, [[52.004, 5.004, 0]]], sites[0])
    for n, style in enumerate(("json", "jsonl")):
        east, north, _ = (origins[2] - origins[n]) @ rotations[n]
        y = array.steering(20 - math.degrees(math.atan2(east, north)), 0)
        np.save(tmp_path / "y.npy", y + 0.003 * gaussian(rng, 3, 8))
        compass = "--heading 20" * n
        (tmp_path / f"{n}.json").write_text(
            jade(f"estimate y.npy {flags} --format {style} {compass}").out
        )
    (tmp_path / "p.csv").write_text("lat,lon,heading\n52,5,20\n52,5.01,20\n")
    found = json.loads(jade("locate 0.json 1.json --poses p.csv --format json --plot p.png").out)
    places = [(entry["latitude"], entry["longitude"]) for entry in found["positions"]]
    np.testing.assert_allclose(places, [(52.004, 5.004)] * 3, atol=4e-5)
    assert "from 2 of 2 bearings" in jade("locate 0.json 1.json --poses p.csv").out
    assert "2 rows for 3 files" in jade("locate 0.json 1.json 1.json --poses p.csv").err
    assert "holds no estimates" in jade("locate p.csv 1.json --poses p.csv").err
    (tmp_path / "p.csv").write_text("station,lat,lon,heading\n1,52,5.01,20\n0,52,5,20\n")
    by_name = json.loads(jade("locate 0.json 1.json --poses p.csv --format json").out)["positions"]
    np.testing.assert_allclose([(e["latitude"], e["longitude"]) for e in by_name], places, 1e-9)
    (tmp_path / "p.csv").write_text("lat,lon\n52,5\n52,5.01\n")
    assert "has no headings" in jade("locate 0.json 1.json --poses p.csv").err


def test_a_station_keeps_its_track_and_is_placed_while_the_vehicle_turns(
    jade, tmp_path, rng, gaussian
):
    time = np.arange(4000) / 200
    east, heading = 30 * time, 50 * time
    azimuth = heading - np.degrees(np.arctan2(300 - east, 900))
    steps = np.repeat(azimuth[100::200], 200)  # as it is in the middle of each window
    y = gaussian(rng, 4000, 1) * RING.steering(steps, 0) + 0.05 * gaussian(rng, 4000, 8)
    np.save(tmp_path / "y.npy", y)
    log = np.c_[time, east, 0 * time, heading % 360][::50]
    np.savetxt(tmp_path / "log.csv", log, delimiter=",", header="time,x,y,heading", comments="")
    words = "estimate y.npy --uca 8 --radius 0.5 --sample-rate 200 --window 1s --format jsonl"
    out = jade(f"{words} --heading log.csv --plot sky.png").out
    sources = [json.loads(line)["sources"][0] for line in out.splitlines()]
    assert {source["track"] for source in sources} == {1}
    assert sources[0]["bearing"] == pytest.approx(math.degrees(math.atan2(285, 900)), abs=0.5)
    (tmp_path / "a.jsonl").write_text(out)
    found = json.loads(jade("locate a.jsonl --poses log.csv --format jsonl --plot plan.png").out)
    np.testing.assert_allclose(found["position"][:2], [300, 900], atol=5)
    assert "add --window" in jade("estimate y.npy --uca 8 --radius 0.5 --heading log.csv").err


@pytest.mark.parametrize(("count", "echoes"), [(4, 0), (60, 0.3)])
def test_bearings_far_worse_than_their_bars_still_cross(count, echoes, rng, gaussian):
    turn, place = np.linspace(0, 4, count), np.array([1, 2, 4])
    origins = 8 * np.c_[np.cos(turn), np.sin(turn), 0 * turn]
    toward = (place - origins) / np.linalg.norm(place - origins, axis=1, keepdims=True)
    azimuth, elevation = np.array(to_angles(toward))[..., None] + rng.normal(0, 2, (2, count, 40))
    azimuth += rng.uniform(40, 320, azimuth.shape) * (rng.random(azimuth.shape) < echoes)
    y = RING.steering(azimuth, elevation) + 0.01 * gaussian(rng, count, 40, 8)
    fix = jt.triangulate(jt.estimate(y, RING, 1), origins)
    assert fix.crossed.all()
    assert np.mean(squared_misses(fix, place, 2) < 5.99) > 0.6


def compass(offsets):
    return np.degrees(np.arctan2(offsets[..., 0], offsets[..., 1]))


@pytest.mark.parametrize(("count", "error"), [(2, 3), (3, 19), (4, 15), (8, 25)])
def test_coarse_bearings_give_an_ellipse_that_holds(count, error, rng):
    turn = np.linspace(0, 2.2, count)
    origins, places = 300 * np.c_[np.cos(turn), np.sin(turn)], rng.uniform(-100, 100, (400, 2))
    bearings = compass(places[:, None] - origins) + rng.normal(0, error, (400, count))
    fix = jt.triangulate(bearings, origins, bearing_error=error)
    assert fix.crossed.mean() > 0.95
    inside = squared_misses(fix, np.pad(places, [(0, 0), (0, 1)]), 2)[fix.crossed] < 5.99
    assert 0.9 < inside.mean() < 0.995


def test_an_error_that_all_bearings_share_does_not_average_away(rng):
    origins, place = np.outer(np.linspace(0, 1200, 200), [1, 0]), np.array([700, 900, 0])
    bearings = (
        compass(place[:2] - origins) + rng.normal(0, 4, (100, 1)) + rng.normal(size=(100, 200))
    )
    inside = [
        np.mean(
            squared_misses(jt.triangulate(bearings, origins, bearing_error=1, **told), place, 2)
            < 5.99
        )
        for told in ({}, {"mounting_error": 4})
    ]
    assert inside[0] < 0.2 < 0.9 < inside[1]


def test_a_wrong_radius_does_not_move_the_place_on_the_map(rng, gaussian):
    origins, place = np.array([[0, 0], [900, 0.0]]), np.array([300, 500])
    results = [
        jt.estimate(jt.Array.uca(8, radius).steering(azimuth, 0) + 1e-4 * gaussian(rng, 8), RING, 1)
        for radius, azimuth in zip((0.445, 0.49), 90 - compass(place - origins), strict=True)
    ]
    assert results[0].elevation > 25
    np.testing.assert_allclose(jt.triangulate(results, origins).position[:2], place, atol=0.5)


def test_steep_elevations_place_a_source_between_two_arrays(heard):
    place, poses = [4, 0, 8], (CORNERS[:2], INWARD[:2])
    fix = jt.triangulate(heard(RING, place, *poses, noise=0.01), *poses)
    np.testing.assert_allclose(fix.position[0], place, atol=0.1)


@pytest.mark.parametrize(("count", "crosses"), [(2, False), (3, True)])
def test_two_talkers_make_no_ghost(count, crosses, rng, gaussian):
    talkers, origins = np.array([[3, 4, 0], [7, 3, 0.0]]), CORNERS[:count]
    level = jt.Array.uca(8, 0.5, elevation_range=(0, 0))
    offsets = talkers - origins[:, None]
    waves = level.steering(90 - compass(offsets), 0) / np.linalg.norm(offsets, axis=-1)[..., None]
    y = gaussian(rng, 200, 2) @ waves + 0.002 * gaussian(rng, count, 200, 8)
    fix = jt.triangulate(jt.estimate(y, level, 2, combine="each"), origins, bearing_error=1)
    assert fix.crossed == crosses
    assert not crosses or np.linalg.norm(fix.position - talkers, axis=1).min() < 0.05


def test_a_line_that_turns_finds_a_source_on_its_other_side_and_a_straight_one_says_it_cannot(
    heard,
):
    line, origins = jt.Array.ula(8), np.outer(range(0, 60, 10), [0, 1, 0])
    place, straight = [-40, 20, 0], np.tile(np.eye(3), (6, 1, 1))
    turning = Rotation.from_euler("z", np.linspace(0, 40, 6)[:, None], degrees=True).as_matrix()
    fix = jt.triangulate(heard(line, place, origins, turning, 0.01), origins, turning)
    assert not fix.ambiguous
    np.testing.assert_allclose(fix.position[0, :2], place[:2], atol=1)
    with pytest.warns(jt.AmbiguityWarning, match="two sides"):
        fix = jt.triangulate(heard(line, place, origins, straight, 0.01), origins)
    assert fix.ambiguous


def test_flags_and_headings_follow_a_bearing(heard):
    level, place = np.tile(np.eye(3), (4, 1, 1)), [4, 3, 3]
    results = heard(RING, place, rotations=level)

    def flagged(name, count):
        return [replace(r, **{name: getattr(r, name) | (n < count)}) for n, r in enumerate(results)]

    for name in ("weak", "ambiguous", "poor_fit"):
        fix = jt.triangulate(flagged(name, 2), CORNERS)
        assert (fix.used.tolist(), fix.poor_fit) == ([[False, False, True, True]], False)
        with pytest.warns(UserWarning, match="fit poorly" if name == "poor_fit" else "left out"):
            fix = jt.triangulate(flagged(name, 4), CORNERS)
        assert fix.crossed == fix.poor_fit == (name == "poor_fit")
    turned = zip(heard(RING, place), [50.0, -50, 130, 230], strict=True)
    fix = jt.triangulate([jt.Tracker().update(r, heading=h) for r, h in turned], CORNERS)
    np.testing.assert_allclose(fix.position[0], place, atol=0.3)
