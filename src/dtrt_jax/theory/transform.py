"""A birth-death chain after any number of updates, at a cost that hardly depends on the number.

`up` and `down` are each state's chances to move in one update, and P is the matrix of that update.
A *function* g has a value for each state, and P^t g is its mean after t updates, from every start.

Σ z^t P^t g = (1 + s)·(s + 1 − P)⁻¹ g at s = 1/z − 1. That is one tridiagonal solve for each z, and
P^t g is a Fourier coefficient of it on a circle |z| < 1. Around time t the chain's means are
smooth, so the lowest frequencies suffice under a smooth filter. Their number grows until two
filters agree.

A chain that hardly ever rests also remembers the parity of t. That term lies at the highest
frequencies, which are the lowest of −P.

Infinite time needs no transform: see `limit`.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .resolvent import FLOOR, LOGARITHMS, ForwardResolvent, Resolvent, cyclic_reduction

_PERIOD = 4  # Of the Fourier series, in units of the latest time wanted.
# Over one period: later times alias in at e^−damping, and rounding grows by e^(damping / 4).
DAMPING = 29.0
DAMPING_OF_DECAY = 17.5  # For means that decay, of which there is little left to alias in.
_FILTER_SHARPNESS = 34.0
_TOLERANCE = 1e-10
_NEGLIGIBLE_PARITY = 1e-14
# Threads only overlap inside long array operations, while many solutions outgrow the cache.
_STATES_AT_ONCE = 2**19
_SOLUTIONS_AT_ONCE = 2**20
_LEAST_RATE = 1e-290


class Effort(NamedTuple):
    """How an inversion sets out. It decides the speed and the memory, but not the accuracy."""

    frequencies: int = 96  # In the first trial, for a single time.
    entries_held: int = 2**22  # Complex numbers that are kept for a later trial.


USUAL_EFFORT = Effort()


def evolve(
    up: np.ndarray,
    down: np.ndarray,
    functions: Sequence[np.ndarray],
    times: Sequence[int],
    starts: np.ndarray,
    summed: Sequence[np.ndarray] = (),
    damping: float = DAMPING,
    effort: Effort = USUAL_EFFORT,
    is_forward: bool = False,
) -> np.ndarray:
    """The mean of each function of the state, as [function, time, start].

    The functions in `summed` follow as further rows, each summed over all earlier updates. Times
    count updates, from 1 on. `starts` are rising indices of states.

    With `is_forward` the functions are distributions p, and the result is p·P^t at those states.
    """
    series = _Series(up, down, np.array([*functions, *summed], float), starts, effort, is_forward)
    means = np.empty((len(functions) + len(summed), len(times), len(starts)))
    # The frequencies needed grow as the latest time over the earliest, so times go by octaves.
    octaves = np.array([time.bit_length() for time in times])
    for octave in np.unique(octaves):
        indices = np.flatnonzero(octaves == octave).tolist()
        spans = [range(times[i], times[i] + 1) for i in indices]
        means[:, indices] = series.means(spans, len(summed), damping)
    return means


def average(
    up: np.ndarray,
    down: np.ndarray,
    functions: Sequence[np.ndarray],
    times: range,
    starts: np.ndarray,
    effort: Effort = USUAL_EFFORT,
    is_forward: bool = False,
) -> np.ndarray:
    """The mean of each function over these times, as [function, start]. See `evolve`."""
    series = _Series(up, down, np.array(functions, float), starts, effort, is_forward)
    total = np.zeros((len(functions), len(starts)))
    remaining = times
    while remaining:
        octave = range(remaining.start, min(2 * remaining.start, remaining.stop), remaining.step)
        total += series.means([octave], 0, DAMPING)[:, 0] * (len(octave) / len(times))
        remaining = remaining[len(octave) :]
    return total


class _Series:
    """The means of `functions`, [function, state], in the course of time, from each start."""

    def __init__(
        self,
        up: np.ndarray,
        down: np.ndarray,
        functions: np.ndarray,
        starts: np.ndarray,
        effort: Effort,
        is_forward: bool,
    ):
        self._up = up
        self._down = down
        self._functions = functions
        self._starts = starts
        self._effort = effort
        self._resolvent_of = ForwardResolvent if is_forward else Resolvent
        self._resolvent = self._resolvent_of(up, down, functions, starts)
        self._rests = (1 - up - down).clip(0)  # The chance that an update changes nothing.

    def means(self, spans: list[range], n_summed: int, damping: float) -> np.ndarray:
        """The mean over each span of times, as [function, span, start].

        The last `n_summed` functions are summed over all earlier updates.
        """
        inversion = _Inversion(self._resolvent, 1, spans, n_summed, damping, self._effort)
        means, has_every_frequency = inversion.run()
        memory_of_parity = max(0, 1 - 2 * self._rests.min()) ** min(span.start for span in spans)
        if not has_every_frequency and memory_of_parity >= _NEGLIGIBLE_PARITY:
            # With the signs of odd states turned, −P moves as P does, and leaks twice its rests.
            signs = (-1) ** np.arange(len(self._up))
            turned = self._resolvent_of(
                self._up, self._down, self._functions * signs, self._starts, leak=2 * self._rests
            )
            inversion = _Inversion(turned, -1, spans, n_summed, damping, self._effort)
            alternating, has_every_frequency = inversion.run()
            alternating *= signs[self._starts]
            means = alternating if has_every_frequency else means + alternating
        return np.where(abs(means) < FLOOR**0.5, 0, means)  # So small a mean comes from FLOOR.


@lru_cache(64)
def _low_pass(cutoff: int, n_frequencies: int) -> np.ndarray:
    """A filter that falls from 1 to 0 over the first `cutoff` frequencies, as [frequency].

    It is the integral of a Kaiser window.
    """
    window = np.kaiser(cutoff, _FILTER_SHARPNESS)
    return np.pad(window[::-1].cumsum()[::-1] / window.sum(), (0, n_frequencies - cutoff))


def _next_trial(n_frequencies: int) -> int:
    return n_frequencies + n_frequencies // 3


def _signed_expm1(signs: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """sign · e^x − 1, with one sign for each row of x."""
    return np.asarray(signs[:, None] * np.expm1(exponents) + (signs[:, None] - 1))


class _Inversion:
    """The Fourier sum that turns a resolvent into means over spans of time.

    `sign` is 1 for the resolvent of P, and −1 for that of −P. Frequency j has the *exponent*
    log(1/z) = (damping + 2πij) / period. A *trial* sums so many of the lowest frequencies twice,
    under a longer and a shorter filter, and succeeds if the two sums agree.
    """

    def __init__(
        self,
        resolvent: Resolvent | ForwardResolvent,
        sign: int,
        spans: list[range],
        n_summed: int,
        damping: float,
        effort: Effort,
    ):
        self._resolvent = resolvent
        self._sign = sign
        self._n_summed = n_summed
        self._damping = damping
        self._effort = effort
        self._first_times = np.array([span.start for span in spans])
        self._n_times = np.array([len(span) for span in spans])
        self._strides = np.array([span.step for span in spans])
        self._latest = max(span[-1] for span in spans)
        self._period = _PERIOD * self._latest
        fitting = min(
            _STATES_AT_ONCE // resolvent.n_states,
            _SOLUTIONS_AT_ONCE // resolvent.n_solutions,
            effort.entries_held // len(spans),
        )
        self._chunk_size = max(8, fitting)  # In frequencies.
        self._held: list[np.ndarray] = []  # The lowest chunks' solutions, for later trials.

    def run(self) -> tuple[np.ndarray, bool]:
        """The means as [function, span, start], and whether they took in every frequency."""
        highest = self._period // 2
        n_frequencies = round(self._effort.frequencies * self._latest / self._first_times.min())
        while n_frequencies <= highest:
            trials = [n_frequencies]
            # Where the solutions are too many to hold, the next trial is summed alongside.
            is_held = n_frequencies * self._resolvent.n_solutions <= self._effort.entries_held
            if not is_held and _next_trial(n_frequencies) <= highest:
                trials.append(_next_trial(n_frequencies))
            means = self._try(trials)
            if means is not None:
                return means, False
            n_frequencies = _next_trial(trials[-1])
        # The highest frequency is its own conjugate, so it counts half.
        no_filter = np.append(np.ones(highest), 0.5)[None]
        sums = np.zeros(1)
        for chunk, exponents, solutions in self._chunks(highest + 1):
            sums = sums + self._terms(no_filter, chunk, exponents, solutions)
        return sums[0], True

    def _try(self, trials: list[int]) -> np.ndarray | None:
        """The means by the first to succeed of the trials with these numbers of frequencies."""
        n_frequencies = trials[-1]
        cutoffs = [cutoff for trial in trials for cutoff in (trial, trial * 5 // 6)]
        filters = np.stack([_low_pass(cutoff, n_frequencies) for cutoff in cutoffs])
        sums = np.zeros(1)
        for chunk, exponents, solutions in self._chunks(n_frequencies):
            sums = sums + self._terms(filters, chunk, exponents, solutions)
            while trials and chunk.stop >= trials[0]:
                longer, shorter = sums[:2]
                if np.allclose(longer, shorter, _TOLERANCE, _TOLERANCE):
                    return np.asarray(longer)
                trials = trials[1:]
                filters = filters[2:]
                sums = sums[2:]
        return None

    def _chunks(self, n_frequencies: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """The frequencies in chunks: their indices, their exponents and their solutions.

        Solutions are [function, start, frequency].
        """
        exponents = (self._damping + 2j * np.pi * np.arange(n_frequencies)) / self._period
        most_held = self._effort.entries_held // (self._chunk_size * self._resolvent.n_solutions)
        first = 0
        for solutions in self._held:
            chunk = slice(first, first + solutions.shape[2])
            yield chunk, exponents[chunk], solutions
            first = chunk.stop
        for begin in range(first, n_frequencies, self._chunk_size):
            chunk = slice(begin, min(begin + self._chunk_size, n_frequencies))
            s = np.expm1(exponents[chunk])
            solutions = np.ascontiguousarray(self._resolvent(s))
            # A sum over all earlier updates multiplies a generating function by z / (1 − z).
            summed = solutions[len(solutions) - self._n_summed :]
            summed *= 1 / s if self._sign > 0 else -1 / (s + 2)
            if len(self._held) < most_held:
                self._held.append(solutions)
            yield chunk, exponents[chunk], solutions

    def _terms(
        self, filters: np.ndarray, chunk: slice, exponents: np.ndarray, solutions: np.ndarray
    ) -> np.ndarray:
        """What a chunk adds under each filter, as [filter, function, span, start].

        `filters` are [filter, frequency], over all frequencies.
        """
        times = self._first_times[:, None]
        weights = filters[:, None, chunk] * np.exp((times + 1) * exponents)
        if chunk.start == 0:
            weights[..., 0] /= 2  # Every other frequency stands for its conjugate too.
        weights *= self._sign**times
        if self._n_times.max() > 1:  # The mean over the times of a span is a geometric sum.
            n_times = self._n_times[:, None]
            per_stride = self._strides[:, None] * exponents
            span_signs = self._sign ** (self._n_times * self._strides)
            numerator = _signed_expm1(span_signs, n_times * per_stride)
            weights *= numerator / _signed_expm1(self._sign**self._strides, per_stride) / n_times
        # Real parts of products are real dot products. BLAS's threads would only slow them.
        real_weights = np.ascontiguousarray(weights.conj()).view(float)
        products = np.einsum("ftj,qnj->fqtn", real_weights, solutions.view(float))
        return np.asarray(products * (2 / self._period))


class Limit(NamedTuple):
    """A chain at infinite time, from every state. The logarithms are inf where there is no end."""

    means: np.ndarray  # [function, state]
    log_updates: np.ndarray  # [state]: of the mean number until a state that is not running.
    log_changes: np.ndarray  # [state]: of the mean number of updates that change the state.


def limit(up: np.ndarray, down: np.ndarray, functions: np.ndarray, is_running: np.ndarray) -> Limit:
    """The limit of the chain, for `functions` as [function, state], which must not be negative.

    The chain ends in one of its *closed classes*: a range of states that cannot be left, and has a
    stationary distribution. Times to escape can pass any float, so the work is done in logarithms.
    """
    change_chance = up + down
    if ((change_chance > 0) & (change_chance < _LEAST_RATE)).any():
        raise ValueError(
            "t_max=inf: some states are left too rarely for float64 to tell them from frozen ones; "
            "use a finite t_max, or smaller groups"
        )
    is_closed, stationary_means = _stationary_means(up, down, functions)
    # One solve gives the mean of each value in the class that is reached, and the mean of each
    # sum over the updates on the way there.
    in_the_end = np.vstack([stationary_means, is_running, change_chance > 0]) * is_closed
    on_the_way = np.array([np.ones(len(up)), change_chance]) * ~is_closed
    *log_means, log_runs_for_ever, log_changes_for_ever, log_updates, log_changes = (
        cyclic_reduction(
            LOGARITHMS,
            up=_log(up * ~is_closed),
            down=_log(down * ~is_closed),
            row_sums=_log(is_closed),
            sources=_log(np.vstack([in_the_end, on_the_way])),
        )
    )
    log_updates[log_runs_for_ever > -np.inf] = np.inf
    log_changes[log_changes_for_ever > -np.inf] = np.inf
    return Limit(np.exp(log_means), log_updates, log_changes)


def _log(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.asarray(values, float)))


def _stationary_means(
    up: np.ndarray, down: np.ndarray, functions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which states lie in a closed class, and each function's mean over each state's class.

    A class is a longest range of states between which the chain can move both ways.
    """
    is_joined_to_next = (up[:-1] > 0) & (down[1:] > 0)
    firsts = np.flatnonzero(np.append(True, ~is_joined_to_next))
    lengths = np.diff(firsts, append=len(up))
    is_closed = (down[firsts] == 0) & (up[firsts + lengths - 1] == 0)
    # By detailed balance, the weights of neighbours within a class are as up to down.
    log_up = _log(np.where(is_joined_to_next, up[:-1], 1))
    log_down = _log(np.where(is_joined_to_next, down[1:], 1))
    logs = np.append(0, (log_up - log_down).cumsum(dtype=np.longdouble))
    weights = np.exp((logs - np.maximum.reduceat(logs, firsts).repeat(lengths)).astype(float))
    means = np.add.reduceat(functions * weights, firsts, axis=1) / np.add.reduceat(weights, firsts)
    return is_closed.repeat(lengths), means.repeat(lengths, axis=1)
