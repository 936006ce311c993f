"""Nothing is lost when commands collide, writers die or a disk falters."""

import errno
import os
import stat
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax.cli import job
from dtrt_jax.results import table
from dtrt_jax.support import atomic

SOLVE = "solve --n-agents 20 --k 3 --a 1 --f-h 0:1:5"
SIMULATE = "simulate --n-agents 20 --k 3 --a 1 --f-h 0:1:5 --realizations 200"


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize(("line", "step"), [(SOLVE, "calculated"), (SIMULATE, "simulated")])
def test_of_two_commands_with_one_output_the_second_keeps_its_work(
    dtrt_command, monkeypatch, line, step, has_links
):
    def refuse(*_):
        raise OSError(errno.EPERM, "no links here")

    compute = getattr(job, step)
    monkeypatch.setattr(job, step, lambda *a: Path("r.nc").write_text("first") and compute(*a))
    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    status, _, err = dtrt_command(f"{line} --out r.nc")
    (spare,) = Path().glob("r.*.nc")
    assert (status, Path("r.nc").read_text()) == (1, "first")
    assert spare.name in err
    assert dtrt.load(spare).f_h.size == 5
    assert dtrt_command(f"{line} --out r.nc")[0] == 2


def test_a_passing_read_error_costs_no_part(tmp_path, monkeypatch, computed):
    model = {"n_agents": 20, "k": 3, "a": 1, "f_h": "0:1:5", "realizations": 200}
    model["checkpoint"] = tmp_path
    dtrt.simulate(**model)
    parts, read, failures = set(tmp_path.iterdir()), Path.read_bytes, [1]

    def falter(path):
        if failures and failures.pop():
            raise OSError(errno.EIO, "Input/output error")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", falter)
    monkeypatch.setattr("dtrt_jax.checkpoints.folder._RETRY_SECONDS", (0.001,))
    dtrt.simulate(**model)
    assert sum(computed) == 1000
    failures += [1, 1]
    with pytest.warns(UserWarning, match="it is kept"):
        dtrt.simulate(**model)
    assert parts < set(tmp_path.iterdir())


def test_the_draft_of_a_killed_writer_goes_and_a_living_ones_stays(dtrt_command):
    script = "import os, pathlib; from dtrt_jax.support import atomic; "
    script += "os.fsync = lambda _: os._exit(9); "
    subprocess.run([sys.executable, "-c", script + "atomic.write_bytes(pathlib.Path('r'), b'1')"])
    (dead,) = Path().iterdir()
    old, living, foreign = Path(f".{'0' * 16}.tmp"), atomic._draft_in(Path()), Path(".mine.tmp")
    for path in (old, living, foreign):
        path.touch()
    for path in (old, foreign):
        os.utime(path, (0, 0))
    assert dtrt_command(f"{SOLVE} --out r.nc")[0] == 0
    assert [path.exists() for path in (dead, old, living, foreign)] == [False, False, True, True]


def test_overwriting_keeps_the_mode(dtrt_command):
    Path("r.csv").touch(0o600)
    assert dtrt_command(f"{SOLVE} --out r.csv --overwrite")[0] == 0
    assert stat.S_IMODE(Path("r.csv").stat().st_mode) == 0o600


def test_a_folders_name_is_no_output(dtrt_command, computed):
    Path("e.toml").write_text('[model]\nk = 1\na = 0\nf_h = 0.5\n[output]\ndata = "results/"\n')
    for line in (f"{SIMULATE} --out results/", f"{SIMULATE} --plot a.png/", "run e.toml"):
        status, _, err = dtrt_command(line)
        assert (status, "names a folder" in err) == (2, True)
    with pytest.raises(ValueError, match="names a folder"):
        dtrt.save(xr.Dataset(), "results/")
    assert (computed, [path.name for path in Path().iterdir()]) == ([], ["e.toml"])


def test_an_unwritable_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def deny(*_):
        tries.append(1)
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "open", deny)
    with pytest.raises(ValueError, match="Permission denied"):
        atomic.require_writable(tmp_path / "r.nc")
    assert tries == [1]


def test_a_csv_is_written_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_ROWS_AT_ONCE", 700)
    result = xr.Dataset({"f": (("w", "time"), np.random.default_rng(0).random((150, 200)))})
    tracemalloc.start()
    dtrt.save(result, tmp_path / "r.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (tmp_path / "r.csv").read_text() == result.to_dataframe().to_csv(lineterminator="\n")
    assert peak < (tmp_path / "r.csv").stat().st_size
