"""Sets of runs, and how they are split into batches, against Python's sets."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dtrt_jax.cluster.shards import Shard
from dtrt_jax.request.runs import NO_RUNS, Runs

sets = st.sets(st.integers(0, 59))


def runs_of(numbers):
    single = np.array(sorted(numbers), int)
    return NO_RUNS.joined(Runs(single, single + 1))


def all_numbers(shares):
    return sorted(np.concatenate([runs.numbers() for runs in shares]))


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
    batches = list(runs_of(numbers).interleaved(most_runs, most_ranges, n_workers))
    assert all_numbers(batches) == sorted(numbers)
    assert all(
        0 < batch.size <= most_runs and len(batch.starts) <= most_ranges for batch in batches
    )


@given(st.lists(st.integers(1, 300), min_size=1, max_size=30), st.integers(1, 17))
def test_hands_are_even_and_hold_every_run_once(lengths, n_hands):
    starts = 1000 * np.arange(len(lengths)) + 7
    runs = Runs(starts, starts + lengths)
    hands = runs.dealt_in_turn(n_hands)
    assert np.ptp([hand.size for hand in hands]) <= 1
    assert all_numbers(hands) == runs.numbers().tolist()
    layers = runs.dealt_by_realization(n_hands, 1000)
    assert np.ptp([len(set(layer.numbers() % 1000)) for layer in layers]) <= 1
    assert all_numbers(layers) == runs.numbers().tolist()


@given(sets, st.integers(0, 60))
def test_a_split_keeps_the_order_of_the_ranges(numbers, n_runs):
    runs = runs_of(numbers).select(slice(None, None, -1))
    front, rest = runs.split_after(n_runs)
    assert front.numbers().tolist() == runs.numbers()[:n_runs].tolist()
    assert rest.numbers().tolist() == runs.numbers()[n_runs:].tolist()


@given(sets, st.integers(1, 12), st.integers(1, 9))
def test_layers_keep_every_run_and_every_limit(numbers, thickness, most_ranges):
    batches = list(runs_of(numbers).cut(10).in_layers(thickness, most_ranges, 10))
    assert sorted(run for batch in batches for run in batch.numbers()) == sorted(numbers)
    for batch in batches:
        assert np.ptp(batch.numbers() % 10) < thickness
        assert len(batch.starts) <= most_ranges
