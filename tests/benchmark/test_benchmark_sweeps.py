import csv
import json

import numpy as np
import pytest

import jade_torch as jt

SMALL = jt.Array.uca(8, 0.5)


def run(study, methods=("ml",), **more):
    return jt.run_benchmark(study, methods, progress=False, **more)


def test_a_point_of_a_sweep_is_the_study_with_that_value():
    swept = run(jt.Study(SMALL, 1, snr_db=20, trials=30, sweep={"gain_error": (0.2, 0)}))
    alone = run(jt.Study(SMALL, 1, snr_db=20, trials=30, gain_error=0.2))
    np.testing.assert_array_equal(swept.trials("ml", gain_error=0.2)[0], alone.trials("ml")[0])
    assert [row["gain_error"] for row in swept.rows()] == [0, 0.2]
    with pytest.raises(ValueError, match=r"gain_error= one of \(0, 0.2\)"):
        swept.summary("ml", 20)


def test_the_bound_of_a_line_falls_with_the_cube_of_its_sensors():
    study = jt.Study(jt.Array.ula(4), 1, snr_db=20, trials=4, sweep={"num_sensors": (8, 16)})
    few, many = (row["bound_deg"] for row in run(study).rows())
    assert (few / many) ** 2 == pytest.approx(16 * 255 / (8 * 63), rel=1e-6)


def test_a_finished_sweep_takes_more_values_and_keeps_the_old(tmp_path, capsys):
    for values in [(0, 5), (0, 5, 10)]:
        study = jt.Study(SMALL, 1, snr_db=20, trials=4, sweep={"phase_error": values})
        run(study, output=tmp_path)
    assert "reused: 2 of 'ml'" in capsys.readouterr().err
    assert len(jt.load_benchmark(tmp_path / "results.json").rows()) == 3
    with pytest.raises(ValueError, match="other settings"):
        run(study.at(phase_error=5), output=tmp_path)


def test_a_count_is_scored_by_its_missed_and_false_sources(ring):
    study = jt.Study(ring, 2, snr_db=20, trials=10, count=True, min_separation=0.5)
    s = study.scenes(20, 0)
    below = np.zeros((10, 1))
    custom = {
        "one short": lambda y, array, K: (s.azimuth[:, :1], s.elevation[:, :1]),
        "one over": lambda y, array, K: (np.c_[below, s.azimuth], np.c_[below, s.elevation]),
    }
    rows = run(study, custom=custom).rows()
    found = [(row["counted"], row["missed"], row["false"]) for row in rows]
    assert found == [(1, 0, 0), (0, 1, 0), (0, 0, 1)]


def test_errors_and_bias_are_given_for_each_angle(ring):
    study = jt.Study(ring, 1, snr_db=20, trials=4, directions=[(359, 30)])
    off = {"off": lambda y, *_: (np.full((len(y), 1), 1.0), np.resize([29.0, 31], (len(y), 1)))}
    summary = run(study, [], custom=off).summary("off")
    assert (summary.azimuth_deg.value, summary.azimuth_bias_deg) == pytest.approx((2, 2))
    assert (summary.elevation_deg.value, summary.elevation_bias_deg) == pytest.approx((1, 0))


def test_recorded_scenes_get_a_bound_from_a_fit_at_their_truth(ring, tmp_path):
    s = jt.simulate(ring, 2, 120, snr_db=20, min_elevation=20)
    known, recorded = (
        run(jt.Study.from_scenes(ring, scenes)).summary("ml")
        for scenes in (s, jt.Scenes(s.snapshots, s.azimuth, s.elevation))
    )
    assert recorded.rmsae_deg == known.rmsae_deg
    assert recorded.bound_deg == pytest.approx(known.bound_deg, rel=0.1)
    with pytest.raises(ValueError, match="expected snapshots"):
        jt.Study.from_scenes(SMALL, s)


def test_a_method_gets_the_array_less_its_missing_sensors(ring):
    sizes = []

    def mine(y, array, K):
        sizes.append((y.shape[-1], array.num_sensors))
        return jt.estimate(y, array, K)

    study = jt.Study(ring, 1, snr_db=30, trials=100, missing_sensors=5)
    assert run(study, [], custom={"mine": mine}).summary("mine").efficiency == pytest.approx(
        1, 0.15
    )
    assert set(sizes) == {(11, 11)}


def test_refine_follows_any_method(ring):
    custom = {"zenith": lambda y, array, K: np.full((2, len(y), K), 90.0)}
    study = jt.Study(ring, 3, snr_db=20, trials=20)
    results = run(study, ["music", "music-refined", "zenith-refined"], custom=custom)
    lost = {row["method"]: row["lost"] for row in results.rows()}
    assert lost["music-refined"] == lost["zenith-refined"] == 0 < 0.5 < lost["music"]


def test_a_bound_that_ignores_a_narrow_view_is_not_shown():
    array = jt.Array.uca(5, 0.35, elevation_range=(0, 10))
    results = run(jt.Study(array, 1, snr_db=(0, 80), trials=20))
    assert np.isnan(results.summary("ml", 0).bound_deg)
    assert results.summary("ml", 80).bound_deg > 0


def test_names_stay_text_in_every_table(tmp_path):
    name = "=SUM(1)_%&\\input{x}"
    run(jt.Study(SMALL, 1, snr_db=20, trials=2), [], custom={name: jt.estimate}, output=tmp_path)
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert row["method"] == "'" + name
    assert r"=SUM(1)\_\%\&\textbackslash{}input\{x\}" in (tmp_path / "table.tex").read_text()


def test_a_folder_in_use_is_refused(tmp_path):
    study = jt.Study(SMALL, 1, snr_db=20, trials=2)
    with pytest.raises(ValueError, match="another benchmark is running"):
        run(study, [], custom={"second": lambda *_: run(study, output=tmp_path)}, output=tmp_path)
    assert run(study, output=tmp_path).methods == ("ml",)


def test_a_block_that_lost_a_trial_is_called_damaged(tmp_path):
    run(jt.Study(SMALL, 1, snr_db=20, trials=3), output=tmp_path)
    content = json.loads((tmp_path / "results.json").read_text())
    content["blocks"][0]["truth"].pop()
    (tmp_path / "results.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match="damaged"):
        jt.load_benchmark(tmp_path / "results.json")


def test_the_command_sweeps_and_counts(jade, tmp_path):
    out = jade("benchmark --methods ml --snr 30 --trials 4 --count --sweep sources=1,3").out
    assert "counted (%)" in out
    rows = jt.load_benchmark(tmp_path / "jade-benchmark/results.json").rows()
    assert [(row["num_sources"], row["counted"]) for row in rows] == [(1, 1), (3, 1)]
