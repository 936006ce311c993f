"""The mean-field drift df/dt, and its fixed points.

The drift is a polynomial of degree k + 1. In powers of f its coefficients cancel to nothing near
k = 50. In the Bernstein basis they are the model's flip probabilities, and nothing cancels.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.sparse import csr_array
from scipy.special import expit, gammaln, logit

from ..model.rates import Rates
from ..model.rules import HIGH, LOW
from ..model.societies import POLLING, Societies

_ROUNDING = 1e-12
_LOG_ODDS_RANGE = 1500.0  # Past every root that subnormal chances can make.
_ENTRIES_AT_ONCE = 2**21


class FixedPoint(NamedTuple):
    """A high share that does not change.

    `stability` is "stable", "unstable", "half-stable" (it attracts from one side only) or
    "neutral" (the drift is zero everywhere).
    """

    f: float
    stability: str


def largest_group(societies: Societies) -> int:
    return int(societies.each(lambda society: society.polls[0].sizes[-1], *POLLING).max())


@lru_cache(4)
def _log_binomials(degree: int) -> np.ndarray:
    factorials = gammaln(np.arange(degree + 1) + 1)
    logs: np.ndarray = factorials[-1] - factorials - factorials[::-1]
    return logs


def _log_sum(logs: np.ndarray) -> Any:
    largest = logs.max(axis=-1, keepdims=True)
    return largest[..., 0] + np.log(np.exp(logs - largest).sum(axis=-1))


def polynomials_at(terms: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The values of Bernstein polynomials, as [share, column].

    The terms are [term, column], and the shares `f` lie strictly inside 0..1.
    """
    degree = len(terms) - 1
    span = min(degree + 1, 2 * int(5 * degree**0.5 + 40))  # The others weigh nothing.
    values = []
    for part in np.array_split(f[:, None], -(-len(f) * span // _ENTRIES_AT_ONCE)):
        first = np.clip((part * degree).astype(int) - span // 2, 0, degree + 1 - span)
        index = first + np.arange(span)
        logs = _log_binomials(degree)[index] + index * logit(part)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        rows = np.arange(len(part) + 1) * span
        basis = csr_array((weights.ravel(), index.ravel(), rows), (len(part), degree + 1))
        values.append(basis @ terms)
    return np.concatenate(values)


class Drift:
    """One society's mean-field drift df/dt, as Bernstein coefficients in `terms`."""

    def __init__(self, one: Societies, rates: Rates):
        ((poll, _),) = one[0].infinite_polls
        (chance,) = rates.flip_chances(one, poll)
        self.lowest = float(one[0].educated)
        self.has_both_flips = bool(chance[LOW].any() and chance[HIGH].any())
        self.degree = degree = poll.pool + 1
        # (1 − f)·U − (f − e)·D, regrouped as (1 − f)·(U + e·D) − f·(1 − e)·D.
        share = np.arange(degree + 1) / degree
        gain = share[::-1] * np.append(chance[LOW] + self.lowest * chance[HIGH], 0)
        loss = share * (1 - self.lowest) * np.append(0, chance[HIGH])
        self.terms = np.where(abs(gain - loss) > _ROUNDING * gain, gain - loss, 0)
        self.is_zero = not self.terms.any()

    @cached_property
    def _sides(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the positive terms, then the negative: their indices, and log |term · binomial|."""
        indices = np.flatnonzero(self.terms > 0), np.flatnonzero(self.terms < 0)
        return [(i, np.log(abs(self.terms[i])) + _log_binomials(self.degree)[i]) for i in indices]

    def _balance(self, log_odds: Any) -> Any:
        """log(gains / losses): it has the drift's sign, even where the drift underflows."""
        gains, losses = (_log_sum(logs + np.multiply.outer(log_odds, i)) for i, logs in self._sides)
        return gains - losses

    def _balances(self, scan: np.ndarray) -> np.ndarray:
        n_parts = min(len(scan), 1 + len(scan) * self.degree // _ENTRIES_AT_ONCE)
        return np.concatenate([self._balance(part) for part in np.array_split(scan, n_parts)])

    @cached_property
    def fixed_points(self) -> list[FixedPoint]:
        """The fixed points, in rising order. Where every share is fixed, the ends stand for all."""
        if self.is_zero or self.lowest == 1:
            return [FixedPoint(f, "neutral") for f in sorted({self.lowest, 1.0})]
        signs = np.sign(self.terms[self.terms != 0])
        changes = int(np.count_nonzero(np.diff(signs)))  # Descartes: no more roots than these.
        points = self._interior_points(changes) if changes else []
        if self.terms[0] == 0 and self.lowest == 0:
            points.insert(0, FixedPoint(0.0, "stable" if signs[0] < 0 else "unstable"))
        if self.terms[-1] == 0:
            points.append(FixedPoint(1.0, "stable" if signs[-1] > 0 else "unstable"))
        return points

    def _interior_points(self, most: int) -> list[FixedPoint]:
        """The fixed points strictly inside 0..1, of which there are at most `most`."""
        scan = np.array([-_LOG_ODDS_RANGE, _LOG_ODDS_RANGE])
        if most > 1:
            scan = np.sinh(np.linspace(-1, 1, 440) * np.arcsinh(_LOG_ODDS_RANGE))
        balance = self._balances(scan)
        if most > 1:  # What looks like one root may be three, near a pitchfork.
            for i in np.flatnonzero(np.diff(balance > 0))[::-1]:
                finer = np.linspace(scan[i], scan[i + 1], 66)[1:-1]
                scan = np.insert(scan, i + 1, finer)
                balance = np.insert(balance, i + 1, self._balances(finer))
        # Two roots may hide between neighbours, but only around a turning point.
        rises = np.diff(balance) > 0
        points = []
        for turn in np.flatnonzero(rises[1:] != rises[:-1]):
            sign = -1 if rises[turn] else 1
            found = minimize_scalar(
                lambda x, sign=sign: sign * self._balance(x),
                bounds=(scan[turn], scan[turn + 2]),
                options={"xatol": 1e-12},
            )
            if abs(found.fun) < _ROUNDING:
                points.append(FixedPoint(float(expit(found.x)), "half-stable"))
            else:
                scan, balance = np.append(scan, found.x), np.append(balance, sign * found.fun)
        order = np.argsort(scan)
        scan, gains = scan[order], balance[order] > 0
        for i in np.flatnonzero(gains[1:] != gains[:-1]):
            root = float(expit(brentq(self._balance, *scan[i : i + 2], xtol=1e-15)))
            points.append(FixedPoint(max(self.lowest, root), "stable" if gains[i] else "unstable"))
        return sorted(points)

    def limit(self, f: np.ndarray) -> np.ndarray:
        """Where each share ends up as time goes to infinity."""
        if self.is_zero or self.lowest == 1:
            return f
        points = np.array([point.f for point in self.fixed_points])
        # The drift keeps one sign below each fixed point, and points down above the last.
        rising = [
            p.stability == "stable"
            or (p.stability == "half-stable" and self._balance(logit(p.f) - 1e-3) > 0)
            for p in self.fixed_points
        ]
        above = np.searchsorted(points, f)
        limit = points[np.where(np.array([*rising, False])[above], above, np.maximum(above - 1, 0))]
        for point in points:
            limit[abs(f - point) <= _ROUNDING * min(point, 1 - point)] = point
        return limit
