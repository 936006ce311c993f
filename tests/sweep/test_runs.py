"""Sets of runs, and how they are split into batches, against Python's sets."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dtrt_jax.cluster.shards import Shard
from dtrt_jax.engines.batching import interleave
from dtrt_jax.request.runs import NO_RUNS, Runs

sets = st.sets(st.integers(0, 59))


def runs_of(numbers):
    single = np.array(sorted(numbers), int)
    return NO_RUNS.joined(Runs(single, single + 1))


@given(st.integers(1, 10**7), st.integers(1, 9))
def test_shards_cover_every_run_once(n_runs, total):
    shares, whole = [Shard(number, total).runs(n_runs) for number in range(total)], NO_RUNS
    for share in shares:
        whole = whole.joined(share)
    assert (whole.starts.tolist(), whole.stops.tolist()) == ([0], [n_runs])
    assert sum(share.size for share in shares) == n_runs


@given(sets, sets, st.integers(1, 9))
def test_runs_agree_with_sets(first, second, length):
    ours, theirs = runs_of(first), runs_of(second)
    assert ours.within(theirs).numbers().tolist() == sorted(first & second)
    assert ours.gaps(60).numbers().tolist() == sorted(set(range(60)) - first)
    ranges = map(range, theirs.starts, theirs.stops)
    assert ours.touches(theirs).tolist() == [not first.isdisjoint(r) for r in ranges]
    pieces = ours.cut(length)
    assert pieces.numbers().tolist() == sorted(first)
    assert (pieces.starts // length == (pieces.stops - 1) // length).all()


@given(sets.filter(bool), st.integers(1, 40), st.integers(1, 9), st.integers(1, 3))
def test_splitting_keeps_every_run_and_every_limit(numbers, most_runs, most_ranges, n_workers):
    batches = list(interleave(runs_of(numbers), most_runs, most_ranges, n_workers))
    assert sorted(np.concatenate([batch.numbers() for batch in batches])) == sorted(numbers)
    assert all(
        0 < batch.size <= most_runs and len(batch.starts) <= most_ranges for batch in batches
    )
