"""The chain with periods and stops, as a product of dense matrices, in code of its own."""

import math
from fractions import Fraction
from functools import cache

import numpy as np
from reference import chain_rates, update_matrix

TIMING = ("start", "duration", "every")


def exact(number):
    return Fraction(str(number))


def ticks(time, n):
    return math.floor(exact(time) * n + Fraction(1, 2))


@cache
def _rates(items):
    return chain_rates(**dict(items))


def setting_of_each_update(periods, n, n_updates):
    """0 for the call's values, and i for those of the i-th period."""
    settings = np.zeros(n_updates, int)
    for number, period in enumerate(periods.values(), start=1):
        begin = exact(period.get("start", 0))
        while ticks(begin, n) < n_updates:
            end = ticks(begin + exact(period["duration"]), n) if "duration" in period else None
            settings[ticks(begin, n) : end] = number
            if "every" not in period:
                break
            begin += exact(period["every"])
    return settings


class DenseChain:
    def __init__(self, periods=None, stop_low=None, stop_high=None, **model):
        self.periods = periods or {}
        self.n = n = model["n_agents"]
        self.educated = model.get("educated", 0)
        changes = [{}] + [
            {key: value for key, value in period.items() if key not in TIMING}
            for period in self.periods.values()
        ]
        rates = [_rates(tuple((model | change).items())) for change in changes]
        count = np.arange(n + 1)
        is_still = np.all([up + down == 0 for up, down in rates], axis=0)
        low = count <= (-1 if stop_low is None else exact(stop_low) * n)
        high = count >= (n + 1 if stop_high is None else exact(stop_high) * n)
        self.running = ~(low | high | (is_still & np.isin(count, (0, n))))
        self.low = low | ((count == 0) & ~high)
        self.high = high | ((count == n) & ~low)
        self.rates = [(up * self.running, down * self.running) for up, down in rates]
        self.matrices = [update_matrix(*pair).clip(0) for pair in self.rates]

    def path(self, f_h, n_updates):
        """The distributions as [update, f_h, count], and the mean time and flips by the end."""
        starts = [ticks(max(f, self.educated), self.n) for f in f_h]
        path = [np.eye(self.n + 1)[starts]]
        time = flips = np.zeros(len(f_h))
        for setting in setting_of_each_update(self.periods, self.n, n_updates):
            time = time + path[-1] @ self.running / self.n
            flips = flips + path[-1] @ sum(self.rates[setting]) / self.n
            path.append(path[-1] @ self.matrices[setting])
        return np.array(path), time, flips

    def outcome(self, p):
        share = np.arange(self.n + 1) / self.n
        f = p @ share
        return {
            "p_high": p @ self.high,
            "p_low": p @ self.low,
            "p_mixed": p @ ~(self.high | self.low),
            "p_ended": p @ ~self.running,
            "f_final": f,
            "f_final_std": np.sqrt((p * (share - f[:, None]) ** 2).sum(axis=1)),
        }


def dense_variables(*, f_h, t_max, record=(), burn_in=None, bins=None, measures=(), **model):
    """The variables of `solve` along f_h, at a finite t_max."""
    chain = DenseChain(**model)
    n = chain.n
    path, time, flips = chain.path(f_h, ticks(t_max, n))
    found = chain.outcome(path[-1]) | {"t_final": time, "flips": flips}
    count = np.arange(n + 1)
    distributions = {"_final": path[-1]}
    if record:
        distributions[""] = path[[ticks(time, n) for time in record]].swapaxes(0, 1)
        found["f"] = distributions[""] @ count / n
    if "survival" in measures:
        found["survival"] = distributions[""] @ chain.running
    if burn_in is not None:
        distributions["_mean"] = mean = path[(int(burn_in) + 1) * n :: n][
            : int(t_max) - int(burn_in)
        ].mean(axis=0)
        m = abs(2 * count / n - 1)
        found |= {
            "f_mean": mean @ count / n,
            "m_abs": mean @ m,
            "m2": mean @ m**2,
            "m4": mean @ m**4,
        }
    if "active_links" in measures:
        for suffix, p in distributions.items():
            found[f"active_links{suffix}"] = p @ (2 * count * (n - count) / (n * (n - 1)))
    if bins:
        p = distributions.get("_mean", path[-1])
        found["histogram"] = p @ np.eye(bins)[count * bins // (n + 1)]
    return found


def assert_matches(result, expected, tolerance=1e-10):
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, tolerance, tolerance, err_msg=name)


def passage_times(up, down, first):
    """The mean updates from each count until the count `first` is reached from below.

    It is the textbook's sum of positive terms, and so keeps its digits however large it is.
    """
    to_next = []
    for count in range(first):
        to_next.append((1 + down[count] * (to_next[-1] if count else 0)) / up[count])
    return np.pad(np.cumsum(to_next[::-1])[::-1], (0, len(up) - first))
