"""What was written or stored with a release keeps working, on any CPU."""

import json
import shutil
from decimal import Decimal
from functools import cache
from pathlib import Path

import jax
import jaxlib
import make_9a38f48
import make_57567f0
import make_c6f504a
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from surface import public_surface

import dtrt_jax as dtrt
from dtrt_jax.checkpoints import folder, format_1
from dtrt_jax.engines.schedule import Pause
from dtrt_jax.measures.outcome import Outcome
from dtrt_jax.request.request import Request
from dtrt_jax.results.checksum import CHECKSUMS, unpacked
from dtrt_jax.results.dataset import LABELS
from dtrt_jax.results.density import DENSITIES
from dtrt_jax.sweep.worker import Worker

FIXTURES = Path(__file__).with_name("fixtures")
RELEASES = FIRST, SECOND, THIRD = [FIXTURES / name for name in ("57567f0", "c6f504a", "9a38f48")]
CALLS = {FIRST / f"{name}.nc": call for name, call in make_57567f0.RESULTS.items()}
CALLS |= {SECOND / f"{name}.nc": call for name, call in make_c6f504a.RESULTS.items()}
CALLS |= {THIRD / f"{name}.nc": call for name, call in make_9a38f48.RESULTS.items()}
INTERRUPTED = {SECOND: make_c6f504a.INTERRUPTED, THIRD: make_9a38f48.INTERRUPTED}
# These take a power or a square root. Every other variable is one exact sum over a whole number.
DERIVED = ("_se", "_std", "m2", "m4", "binder", "susceptibility")
# One for each engine, and the solvers. Compiling takes seconds for each of the others.
QUICK = [FIRST / "counts.nc", SECOND / "agents_hubs.nc", SECOND / "coupled_hubs.nc"]
QUICK += [THIRD / f"{name}.nc" for name in ("solve", "mean_field", "mean_field_master")]
RESULTS = [
    pytest.param(
        path,
        id=f"{path.parent.name} {path.stem}",
        marks=[] if path in QUICK else [pytest.mark.slow],
    )
    for path in CALLS
]


def facts(release):
    return json.loads((release / "release.json").read_text())


@cache
def has_fused_multiply_add():
    """The CPUs that made the fixtures had it. Without it, `counts` gives other runs."""
    near_one = np.full(64, 1 + 2**-12, np.float32)
    return bool(jax.jit(lambda x, y: x * x - y)(near_one, np.float32(1 + 2**-11))[0] != 0)


def require_the_same_runs(stored):
    if "counts" in stored.attrs["engine"] and not has_fused_multiply_add():
        pytest.skip("`counts` gives other runs on a CPU without fused multiply-add")


def portable_logistic(high, disagree, size, slope):
    """`make_c6f504a.logistic`, whose table names its random streams, without NumPy's `exp`."""
    powers = slope * (size / 2 - disagree) + 0.1 * high
    return 1 / (1 + np.array([float(Decimal(power).exp()) for power in powers]))


portable_logistic.__name__ = "logistic"


def assert_same_result(result, path):
    """Runs and their sums agree to the bit, what is derived to 1e-12, and the solvers to 1e-8."""
    with xr.open_dataset(path) as stored:
        require_the_same_runs(stored)
        result = result[list(stored.data_vars)]
        if stored.attrs["method"] == "simulate":
            derived = [name for name in stored if name.endswith(DERIVED)]
            xr.testing.assert_equal(result.drop_vars(derived), stored.drop_vars(derived))
            xr.testing.assert_allclose(result, stored, rtol=1e-12, atol=1e-12)
            sums = unpacked(result)
            for name, by_graph in unpacked(stored).items():
                assert name == CHECKSUMS or np.array_equal(sums[name], by_graph), name
        else:
            xr.testing.assert_allclose(result, stored, rtol=1e-8, atol=1e-8)
        # Checksums follow the last bit of every variable.
        for key in stored.attrs.keys() - {"versions", "format_version", "checksum", "for_reuse"}:
            assert result.attrs[key] == stored.attrs[key]


@pytest.mark.parametrize("path", RESULTS)
def test_a_result_opens_whole(path):
    with xr.open_dataset(path) as plain:
        assert {"phase", "f_final"} < set(plain)
        loaded = dtrt.load(path)
        added = [
            name for name in (*LABELS, *DENSITIES.values(), *Outcome.derived) if name not in plain
        ]
        xr.testing.assert_identical(loaded.drop_vars(added, errors="ignore"), plain)
    method, arguments = CALLS[path]
    if method is not dtrt.mean_field:
        assert loaded.p_ended.dims == loaded.phase.dims
        # Runs that have not ended count t_max, to within half an update.
        censored = (loaded.t_max - 0.5 / loaded.n_agents).where(loaded.p_ended < 1 - 1e-7, 0)
        assert (loaded.t_final >= censored * (1 - loaded.p_ended) - 1e-6).all()
    if method is dtrt.simulate:
        if "precision" not in arguments:
            assert (loaded.n_runs == arguments.get("realizations", 100)).all()
        assert loaded.n_runs.dims == loaded.phase.dims
        assert ("n_graphs" in loaded) == ("network" in arguments)


@pytest.mark.parametrize("path", RESULTS)
def test_a_result_is_made_again_from_its_file_and_by_its_call(path, dtrt_command, monkeypatch):
    status, _, said = dtrt_command(f"run '{path}' --out again.nc")
    warnings = [line for line in said.splitlines() if "warning" in line]
    assert (status, [line for line in warnings if "still drift" not in line]) == (0, [])
    assert_same_result(dtrt.load("again.nc"), path)
    monkeypatch.chdir(path.parent)
    method, arguments = CALLS[path]
    if path in (FIRST / "a_width.nc", FIRST / "keep_runs.nc"):  # `auto` was of the first edition.
        monkeypatch.setattr(Request.__init__, "__defaults__", (1,))
    if arguments.get("rule") is make_c6f504a.logistic:
        arguments = arguments | {"rule": portable_logistic}
    result = method(**arguments)
    assert_same_result(result, path)
    if method is not dtrt.mean_field:
        xr.testing.assert_allclose(dtrt.load(path).p_ended, result.p_ended, rtol=0, atol=2e-8)


@pytest.mark.slow
def test_an_experiment_file_gives_its_numbers(dtrt_command):
    shutil.copy(FIRST / "unfinished.toml", ".")
    assert dtrt_command("run unfinished.toml")[0] == 0
    assert_same_result(dtrt.load("unfinished.nc"), FIRST / "unfinished.nc")


@pytest.mark.parametrize(
    "table", sorted(FIXTURES.glob("*/*.csv.gz")), ids=lambda path: path.name.split(".")[0]
)
def test_a_table_keeps_its_columns_in_their_order(table, tmp_path):
    dtrt.save(dtrt.load(str(table).replace(".csv.gz", ".nc")), tmp_path / "again.csv")
    stored = pd.read_csv(table, dtype=str)
    again = pd.read_csv(tmp_path / "again.csv", dtype=str)
    pd.testing.assert_frame_equal(again.iloc[:, : stored.shape[1]], stored)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "unfinished" else [pytest.mark.slow])
        for name in make_57567f0.EXPERIMENTS
    ],
)
def test_a_checkpoint_resumes_with_its_missing_third(name, dtrt_command, computed, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", facts(FIRST)["jaxlib"])
    shutil.copy(FIRST / f"{name}.toml", ".")
    shutil.copytree(FIRST / f"{name}.parts", f"{name}.nc.checkpoint")
    assert dtrt_command(f"run {name}.toml") == (0, "", f"dtrt: wrote {name}.nc\n")
    assert sum(computed) == 133  # Of 400.
    assert_same_result(dtrt.load(f"{name}.nc"), FIRST / f"{name}.nc")


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(
            release,
            name,
            id=f"{release.name} {name}",
            marks=[] if (release, name) == (THIRD, "counts") else [pytest.mark.slow],
        )
        for release, models in INTERRUPTED.items()
        for name in models
    ],
)
def test_a_batch_that_was_under_way_goes_on_from_where_it_was(
    release, name, tmp_path, computed, monkeypatch
):
    monkeypatch.setattr(jaxlib, "__version__", facts(release)["jaxlib"])
    shutil.unpack_archive(release / f"interrupted_{name}.zip", tmp_path)
    model, runs = INTERRUPTED[release][name], facts(release)["interrupted"][name]
    to_the_end, resumed = Worker._to_the_end, []

    def note(worker, batch, work, *rest):
        if int(work.queue.states.clock.max()) > 0 or Pause(*np.asarray(work.pause)).epoch > 0:
            resumed.append(batch.runs.size)
        return to_the_end(worker, batch, work, *rest)

    monkeypatch.setattr(Worker, "_to_the_end", note)
    result = dtrt.simulate(**model, checkpoint=tmp_path)
    assert_same_result(result, release / f"interrupted_{name}.nc")
    assert resumed == [runs["under way"]]
    assert sum(computed) == result.n_runs.sum() - runs["finished"]
    assert not [*tmp_path.glob("*.flight.npz"), *tmp_path.glob("*.snapshot2.npz")]
    if release == SECOND and model.get(
        "by_agent"
    ):  # Its finished runs were summed over all graphs at once.
        is_lost = result.f_agent_se.isnull()
        fresh = dtrt.simulate(**model).f_agent_se
        assert is_lost.any()
        xr.testing.assert_equal(result.f_agent_se, fresh.where(~is_lost))


@pytest.mark.slow
def test_an_old_batch_gets_room_for_the_sums_of_today(tmp_path, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", facts(SECOND)["jaxlib"])
    shutil.unpack_archive(SECOND / "interrupted_ensemble.zip", tmp_path)
    read = format_1.read_snapshot

    def cramped(*arguments):
        snapshot = read(*arguments)
        return snapshot._replace(shape=snapshot.shape._replace(n_sums=1))

    monkeypatch.setitem(folder._SNAPSHOTS, ".flight.npz", cramped)
    result = dtrt.simulate(**make_c6f504a.INTERRUPTED["ensemble"], checkpoint=tmp_path)
    assert_same_result(result, SECOND / "interrupted_ensemble.nc")


def test_an_old_ensemble_serves_reuse_with_no_false_errors(computed):
    path = SECOND / "agents_ensemble.nc"
    result = dtrt.simulate(**CALLS[path][1], reuse=path)
    assert not computed
    assert_same_result(result, path)
    assert result.f_agent_se.isnull().all()


@pytest.mark.parametrize(
    "path",
    [
        *(SECOND / f"{name}.nc" for name in ("agents_hubs", "coupled_hubs")),
        pytest.param(SECOND / "counts.nc", marks=pytest.mark.slow),
        pytest.param(THIRD / "counts_factions.nc", marks=pytest.mark.slow),
        *(
            pytest.param(THIRD / f"{name}.nc", marks=pytest.mark.slow)
            for name in ("counts_drawn", "agents_family", "coupled_listed", "agents_by_node")
        ),
    ],
    ids=lambda path: f"{path.parent.name} {path.stem}",
)
def test_a_result_serves_reuse(path, computed):
    require_the_same_runs(dtrt.load(path))
    model = CALLS[path][1] | {"realizations": 25}
    result = dtrt.simulate(**model, reuse=path)
    assert sum(computed) == 5 * result.phase.size
    xr.testing.assert_allclose(result, dtrt.simulate(**model), rtol=1e-12, atol=1e-12)


@pytest.mark.slow
def test_wrong_runs_of_a_drawn_value_come_back_neither_by_reuse_nor_by_a_checkpoint(
    tmp_path, computed, monkeypatch
):
    model = make_9a38f48.MISTAKEN
    stored = dtrt.load(THIRD / "mistaken.nc")
    require_the_same_runs(stored)
    fresh = dtrt.simulate(**model)
    assert (fresh.f_final[0] != stored.f_final[0]).all()
    xr.testing.assert_equal(fresh.f_final[1], stored.f_final[1])

    computed.clear()
    with pytest.warns(UserWarning, match="part of the result .* drew values .* wrongly"):
        xr.testing.assert_allclose(dtrt.simulate(**model, reuse=stored), fresh, rtol=1e-12)
    assert sum(computed) == fresh.n_runs[0].sum()

    computed.clear()
    xr.testing.assert_equal(dtrt.simulate(**model, reuse=fresh), fresh)
    assert not computed

    monkeypatch.setattr(jaxlib, "__version__", facts(THIRD)["jaxlib"])
    shutil.unpack_archive(THIRD / "mistaken.zip", tmp_path)
    with pytest.warns(UserWarning, match="left alone and not used"):
        xr.testing.assert_equal(dtrt.simulate(**model, checkpoint=tmp_path), fresh)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_no_public_name_keyword_or_flag_has_gone(release):
    assert sorted(set(facts(release)["surface"]) - set(public_surface())) == []


@pytest.mark.slow
def test_points_that_a_release_stopped_too_early_go_on(tmp_path, monkeypatch):
    model = make_9a38f48.STOPPED
    stored = dtrt.load(THIRD / "stopped.nc")
    require_the_same_runs(stored)
    fresh = dtrt.simulate(**model)
    assert (fresh.n_runs > stored.n_runs).any()
    xr.testing.assert_allclose(dtrt.simulate(**model, reuse=stored), fresh, rtol=1e-12)
    monkeypatch.setattr(jaxlib, "__version__", facts(THIRD)["jaxlib"])
    shutil.unpack_archive(THIRD / "stopped.zip", tmp_path)
    xr.testing.assert_equal(dtrt.simulate(**model, checkpoint=tmp_path), fresh)
