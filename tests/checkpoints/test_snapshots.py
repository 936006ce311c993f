"""Runs that are under way are saved, and go on to the numbers of an uninterrupted job."""

import jax
import networkx as nx
import pytest
import xarray as xr

import dtrt_jax as dtrt
from dtrt_jax.checkpoints import snapshots
from dtrt_jax.checkpoints.folder import Checkpoint
from dtrt_jax.device.program import DONE
from dtrt_jax.support import progress
from dtrt_jax.sweep import worker

TWO = {"w": 0.2, "f_h": 0.5, "noise": 0.2, "realizations": 2, "devices": 1}
STAR = {"network": nx.star_graph(40)}
MODELS = {
    "counts": {
        "n_agents": 100,
        "k": 1,
        "t_max": 1000,
        "record": [9, 950],
        "burn_in": 5,
        "keep_runs": True,
    },
    "agents": STAR | {"t_max": 30_000},
    "bytes": STAR | {"t_max": 30_000, "engine": "coupled", "f_h": "0:1:9"},
    "words": STAR | {"t_max": 3000, "engine": "coupled", "f_h": "0:1:200"},
}


@pytest.fixture
def shares(monkeypatch):
    """Calls are short, and each ends with a save. It gives how far each one had got."""
    monkeypatch.setattr(worker, "_FIRST_LANE_STEPS", 1)
    monkeypatch.setattr(worker, "_SECONDS_PER_CALL", 0)
    monkeypatch.setattr(worker, "_LEAST_STEPS", 256)
    monkeypatch.setattr(worker, "_WORK_PER_SAVE", 0)
    monkeypatch.setattr(Checkpoint, "interval", 0)
    seen, of = [], snapshots.Snapshot.of

    def note(batch, work):
        seen.append(int(work.share) / DONE)
        return of(batch, work)

    monkeypatch.setattr(snapshots.Snapshot, "of", note)
    return seen


def stop_at_three_quarters(model, folder, shares, monkeypatch):
    save = Checkpoint.save_snapshot

    def save_and_die(self, snapshot):
        if shares[-1] > 0.7:
            save(self, snapshot)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save_snapshot", save_and_die)
        dtrt.simulate(**model, checkpoint=folder)
    assert shares[0] < 0.2
    shares.clear()


@pytest.mark.parametrize("name", MODELS)
def test_two_long_runs_go_on_from_where_they_were(name, tmp_path, shares, monkeypatch):
    model = TWO | MODELS[name]
    stop_at_three_quarters(model, tmp_path, shares, monkeypatch)
    # Another process may pad the graph otherwise.
    monkeypatch.setattr("dtrt_jax.engines.padding.used_sizes", {"cells": [256]})
    resumed = dtrt.simulate(**model | {"devices": None}, checkpoint=tmp_path)
    assert min(shares) > 0.7
    assert not list(tmp_path.glob("*.snapshot2.npz"))
    xr.testing.assert_identical(resumed, dtrt.simulate(**model))


@pytest.mark.parametrize("fault", ["damage", "plan", "state"])
def test_a_snapshot_that_cannot_serve_begins_again(fault, tmp_path, shares, monkeypatch):
    model = TWO | MODELS["counts"]
    stop_at_three_quarters(model, tmp_path, shares, monkeypatch)
    (path,) = tmp_path.iterdir()
    shapes = snapshots.work_shapes
    if fault == "damage":
        path.write_bytes(path.read_bytes()[:-99])
    elif fault == "plan":
        monkeypatch.setattr(snapshots, "signature", lambda _: "another")
    else:
        monkeypatch.setattr(
            snapshots,
            "work_shapes",
            lambda batch: shapes(batch)._replace(pause=jax.ShapeDtypeStruct((6,), int)),
        )
    monkeypatch.setattr(Checkpoint, "save_snapshot", lambda *_: None)
    xr.testing.assert_identical(dtrt.simulate(**model, checkpoint=tmp_path), dtrt.simulate(**model))
    assert shares[0] < 0.2


def test_a_log_gets_lines_with_the_share_done_and_the_time_left(capsys, monkeypatch):
    now = [0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.progress_bar(None, 2, "runs") as bar:
        for now[0] in range(1, 31):
            bar.update(0.01)
    assert capsys.readouterr().err == "dtrt: 10.0% of 2 runs done, about 3 min left\n"
