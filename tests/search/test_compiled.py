"""The loops against the tensors, and the way in which they are built and run."""

import importlib
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import numba
import pytest
import torch

import jade_torch as jt
from jade_torch.search import compiled
from jade_torch.search.threads import share


@pytest.fixture
def four_threads():
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(1)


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
        assert compiled.build(function, (numba.int64,))(4) == 4 * source
        return capsys.readouterr().err

    return built


def test_the_first_use_compiles_and_says_so_and_later_ones_do_not(build):
    assert "compiling" in build()
    assert not build()
    assert "compiling" in build(source=3)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_mends_itself(build, tmp_path, suffix):
    build()
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    assert "compiling" in build()
    build()
    assert not build()


def test_with_nowhere_to_write_it_still_compiles_and_names_the_cure(build, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    assert "NUMBA_CACHE_DIR" in build()


def test_a_change_to_any_kernel_changes_the_key_of_the_cache(tmp_path):
    package = Path(jt.__file__).parent
    shutil.copytree(package / "search", tmp_path / "search", ignore=lambda *_: ["__pycache__"])
    keys = [compiled.digest(tmp_path)]
    for path in [*tmp_path.glob("search/kernels/*.py"), tmp_path / "search/records.py"]:
        path.write_bytes(path.read_bytes() + b"\n")
        keys.append(compiled.digest(tmp_path))
    assert len(set(keys)) == len(keys) > 10
