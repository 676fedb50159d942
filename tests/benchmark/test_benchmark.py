import numpy as np
import pytest

import jade_torch as jt
from jade_torch.benchmark import paper
from jade_torch.benchmark import run as reuse
from jade_torch.benchmark.statistics import summarise


@pytest.fixture
def study(ring):
    return jt.Study(ring, 2, snr_db=(10, 20), trials=130)


def zenith(y, array, K):
    return np.zeros((len(y), K)), np.full((len(y), K), 90)


def without_time(results, method):
    summaries = [results.summary(method, level) for level in results.study.snr_db]
    return [summary._replace(milliseconds=None) for summary in summaries]


def test_rmsae_is_great_circle_paired_and_leaves_nothing_out(ring):
    study = jt.Study(ring, 2, snr_db=(20,), trials=50)
    scenes = study.scenes(20, block=0)
    methods = {
        "swapped": lambda *_: (scenes.azimuth[:, ::-1] + 360, scenes.elevation[:, ::-1] - 1),
        "zenith": zenith,
        "silent": lambda *_: np.full((2, 50, 2), np.nan),
    }
    results = jt.run_benchmark(study, [], custom=methods, progress=False)
    swapped, overhead, silent = (results.summary(name, 20) for name in methods)
    assert (swapped.rmsae_deg.value, swapped.resolved.value) == pytest.approx((1, 1))
    expected = np.sqrt(np.mean((90 - scenes.elevation) ** 2))
    assert overhead.rmsae_deg.low < expected < overhead.rmsae_deg.high
    assert overhead.rmsae_deg.value == pytest.approx(expected, rel=1e-3)
    assert (silent.rmsae_deg.value, silent.lost.value, silent.resolved.value) == (180, 1, 0)


def test_an_efficient_method_sits_on_the_bound(ring):
    study = jt.Study(ring, 1, snr_db=(25,), trials=400)
    summary = jt.run_benchmark(study, ["nomp"], progress=False).summary("nomp", 25)
    assert summary.rmsae_deg.value == pytest.approx(summary.bound_deg, rel=0.1)


def test_many_snapshots_have_a_bound_of_their_own_that_music_nears(ring):
    one, many = (jt.Study(ring, 2, snr_db=(10,), trials=60, num_snapshots=L) for L in (1, 50))
    assert many.scenes(10, block=0).snapshots.shape == (60, 50, 16)
    results = jt.run_benchmark(many, ["jade", "music"], progress=False)
    jade, music = (results.summary(name, 10) for name in results.methods)
    single = jt.run_benchmark(one, ["nomp"], progress=False).summary("nomp", 10)
    assert jade.bound_deg == pytest.approx(single.bound_deg / 50**0.5, rel=0.2)
    assert jade.efficiency == pytest.approx(1, abs=0.12)
    assert music.rmsae_deg.value < 0.6  # its grid has steps of 1°


def test_lost_share_has_wilsons_interval():
    block = {"error_deg": [[1]] * 100, "over_bound": [1] * 90 + [17] * 10, "seconds": 1}
    summary = summarise([block | {"resolved_pairs": [0] * 100, "bound_deg2": 1}])
    assert summary.lost == pytest.approx((0.1, 0.0552, 0.1744), abs=1e-4)


def test_a_stopped_run_resumes_without_repeating_work(study, tmp_path):
    blocks = []

    def fragile(y, array, K):
        if len(y) > 2:
            blocks.append(y)
            if len(blocks) == 3:
                raise KeyboardInterrupt
        return jt.estimate(y, array, K, method="nomp")

    name, fragile.version = "$x^ | <b>", 1
    with pytest.raises(KeyboardInterrupt):
        jt.run_benchmark(study, ["nomp"], custom={name: fragile}, output=tmp_path)
    jt.run_benchmark(study, ["nomp"], custom={name: fragile}, output=tmp_path)
    stored = jt.load_benchmark(tmp_path / "results.json")
    assert len(blocks) == 4 + 1
    assert stored.study == study
    assert without_time(stored, name) == without_time(stored, "nomp")
    assert {p.stem for p in tmp_path.glob("[!.]*")} == {"results", "table", "benchmark"}
    assert r"$x^ \| \<b\>" in (tmp_path / "table.md").read_text()

    before = (tmp_path / "results.json").read_bytes()
    with pytest.raises(ValueError, match=r"other settings \(`methods=`\)"):
        jt.run_benchmark(study, ["music"], output=tmp_path)
    assert (tmp_path / "results.json").read_bytes() == before


@pytest.fixture
def rerun(ring, tmp_path, capsys):
    """Run into one folder, and return the results with what was said of reuse."""

    def run(methods, trials=20, **custom):
        study = jt.Study(ring, 1, snr_db=(20,), trials=trials)
        results = jt.run_benchmark(study, methods, custom=custom, output=tmp_path, progress=False)
        return results, capsys.readouterr().err

    return run


def test_a_function_that_may_have_been_edited_is_scored_again(rerun):
    behaviour = [zenith]

    def mine(*task):
        return behaviour[0](*task)

    rerun(["nomp"], mine=mine)
    behaviour[0] = jt.estimate
    results, said = rerun(["nomp"], mine=mine)
    assert results.summary("mine", 20).rmsae_deg.value < 1
    assert "reused: 1 of 'nomp'; run again, as they may be stale: 1 of 'mine'" in said


def test_a_solver_is_a_method_and_is_scored_again_once_trained(rerun, ring):
    solver = jt.load_weights(array=ring).requires_grad_(False)
    results, _ = rerun(["unrolled-unrefined"], mine=solver)
    assert without_time(results, "mine") == without_time(results, "unrolled-unrefined")
    assert "stale" not in rerun([], mine=solver)[1]
    solver.rounds.offset += 0.1
    assert "stale: 1 of 'mine'" in rerun([], mine=solver)[1]


def test_scores_from_another_version_are_not_mixed_in(rerun, monkeypatch):
    rerun(["nomp"])
    monkeypatch.setattr(reuse, "_own_code", lambda: "upgraded")
    assert "reused: none" in rerun(["nomp"])[1]


def test_methods_and_trials_can_be_added_but_not_taken_away(rerun, ring):
    rerun(["nomp"], trials=120)
    grown, said = rerun(["music"], trials=230)
    assert (grown.methods, "reused: 1 of 'nomp'" in said) == (("nomp", "music"), True)
    at_once = jt.run_benchmark(grown.study, ["nomp"], progress=False)
    assert without_time(grown, "nomp") == without_time(at_once, "nomp")
    with pytest.raises(ValueError, match=r"other settings \(`trials=`\)"):
        rerun(["nomp"], trials=100)


def test_time_has_an_interval_only_from_enough_whole_blocks():
    def block(size, seconds):
        trials = {"error_deg": [[1]] * size, "over_bound": [1] * size, "resolved_pairs": [0] * size}
        return trials | {"bound_deg2": 1, "seconds": seconds}

    assert np.isnan(summarise([block(100, 1), block(100, 2), block(20, 1)]).milliseconds.low)
    value, low, high = summarise([block(100, s) for s in (1, 1.1, 0.9, 1, 1)]).milliseconds
    assert (low, value, high) == pytest.approx((9.16, 10, 10.92), abs=0.01)


def test_the_command_takes_a_calibration(jade, tmp_path):
    array = jt.Array(jt.Array.uca(6, 0.45).positions, coupling=np.arange(1, 7))
    jt.save_calibration(array, tmp_path / "a.json")
    assert jade("benchmark --calibration a.json --methods nomp --snr 20 --trials 5").status == 0
    assert jt.load_benchmark(tmp_path / "jade-benchmark/results.json").study.array == array


COUNTED = """
import os, pathlib
from jade_torch.benchmark import run
from jade_torch.cli import main

def counted(*task, run_block=run.run_block):
    with pathlib.Path("ranks").open("a") as log:
        log.write(os.environ["RANK"])
    return run_block(*task)

run.run_block = counted
main()
"""


def test_two_ranks_share_the_work_and_give_the_results_of_one(study, tmp_path, two_ranks):
    (tmp_path / "counted.py").write_text(COUNTED)
    out = two_ranks("counted.py benchmark --methods jade --snr 10,20 --trials 130 --output .")
    assert out.count("RMSAE") == 1
    assert sorted((tmp_path / "ranks").read_text()) == ["0", "0", "1", "1"]
    alone = jt.run_benchmark(study, ["jade"], progress=False)
    shared = jt.load_benchmark(tmp_path / "results.json")
    assert without_time(shared, "jade") == without_time(alone, "jade")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--methods jade,nope", "unknown method 'nope'"),
        ("--snr 10,loud", "--snr takes numbers"),
        ("--snr nan", "expected SNRs"),
        ("--trials 0", "--trials must be"),
        ("--snapshots 0", "number of snapshots"),
        ("--sources 9", "at most 7"),
        ("--min-separation 3", "do not fit"),
        ("--ula 9 --spacing 0.5 --methods rb-music", "ring"),
        ("--paper --sources 3", "its own array"),
        ("--sweep colour=1,2", "cannot sweep"),
        ("--sweep gain-error", "FLAG=LIST"),
        ("--sweep sources=2,9", "at most 7"),
        ("--device cuda:9", "not available"),
    ],
)
def test_bad_options_fail_before_any_work(jade, tmp_path, options, cause):
    run = jade(f"benchmark {options}")
    assert (run.status, cause in run.err, list(tmp_path.iterdir())) == (1, True, [])


def test_underscores_in_a_name_stay_text(ring):
    names = ["_mine", "__v2__", "my_own"]
    custom = dict.fromkeys(names, lambda y, array, K: jt.estimate(y, array, K, method="nomp"))
    study = jt.Study(ring, 1, snr_db=(20,), trials=2)
    results = jt.run_benchmark(study, [], custom=custom, progress=False)
    assert [text.get_text() for text in results.plot().legends[0].texts][:3] == names
    cells = [row.split("|")[2].strip() for row in str(results).splitlines()[2:]]
    assert cells == [r"\_mine", r"\_\_v2\_\_", "my_own"]


def test_the_papers_figures_come_from_one_command(jade, tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "find_spec", lambda _: None)
    monkeypatch.setattr(paper, "_ITERATIONS", 4)
    run = jade("benchmark --paper --trials 2 --snr 20 --output .")
    drawn = {
        f"{n}.{kind}" for n in ("accuracy", "close_pair", "convergence") for kind in ("png", "pdf")
    }
    assert {path.name for path in tmp_path.iterdir()} >= drawn | {"times.tex", "times.md"}
    assert "needs cvxpy" in run.out
    trials = jt.load_benchmark(tmp_path / "close_pair/results.json").trials("jade-unrefined")
    np.testing.assert_allclose(trials.azimuth, [[55, 70]] * 2, atol=6)
