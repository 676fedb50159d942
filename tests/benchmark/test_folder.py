import errno

import pytest

import jade_torch as jt

STUDY = jt.Study(jt.Array.uca(8, 0.5), 1, snr_db=10, trials=4)


def run(folder):
    return jt.run_benchmark(STUDY, ["ml"], output=folder, progress=False)


def test_no_file_is_overwritten_that_a_run_did_not_leave_as_it_is(tmp_path):
    theirs = {tmp_path / name: "mine" for name in ("table.tex", ".lock", "part-1.json")}
    for path, text in theirs.items():
        path.write_text(text)
    with pytest.raises(ValueError, match=r"table\.tex would be overwritten"):
        run(tmp_path)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == theirs

    (tmp_path / "table.tex").unlink()
    run(tmp_path)
    run(tmp_path)
    assert (tmp_path / ".lock").exists()
    (tmp_path / "table.md").write_text("edited")
    with pytest.raises(ValueError, match=r"table\.md"):
        run(tmp_path)


def test_the_papers_figures_spare_a_users_own(jade, tmp_path):
    (tmp_path / "accuracy.pdf").write_text("mine")
    assert "accuracy.pdf would be overwritten" in jade("benchmark --paper --output .").err


def test_a_file_system_without_locks_takes_a_run(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert str(run(tmp_path)) == str(jt.load_benchmark(tmp_path / "results.json"))
