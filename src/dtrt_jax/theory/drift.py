"""The mean-field drift df/dt of well-mixed agents who all act alike, and its fixed points.

The drift is a polynomial of degree n = k + 1 in the high share f. In powers of f its coefficients
cancel to nothing near k = 50. So it is kept in the Bernstein basis, as

    Σ terms[j] · C(n, j) · f^j · (1 − f)^(n − j),

where the terms come straight from the model's chances to flip, and nothing cancels.
"""

import math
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
    """The size of the largest group that an agent polls in any of these well-mixed columns."""
    return int(societies.each(lambda society: society.polls[0].sizes[-1], *POLLING).max())


@lru_cache(4)
def _log_binomials(degree: int) -> np.ndarray:
    """log C(degree, j), for j from 0 to `degree`."""
    factorials = gammaln(np.arange(degree + 1) + 1)
    logs: np.ndarray = factorials[-1] - factorials - factorials[::-1]
    return logs


def _log_sum(logs: np.ndarray) -> Any:
    """log Σ exp(logs) over the last axis. SciPy's `logsumexp` costs far more for each call."""
    largest = logs.max(axis=-1, keepdims=True)
    return largest[..., 0] + np.log(np.exp(logs - largest).sum(axis=-1))


def polynomials_at(terms: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The values of Bernstein polynomials, as [share, column].

    The terms are [term, column], and the shares `f` lie strictly inside 0..1.
    """
    degree = len(terms) - 1
    # Only so many terms around the one numbered f·degree have any weight.
    width = min(degree + 1, 2 * int(5 * degree**0.5 + 40))
    values = []
    for shares in np.array_split(f[:, None], math.ceil(len(f) * width / _ENTRIES_AT_ONCE)):
        first = np.clip((shares * degree).astype(int) - width // 2, 0, degree + 1 - width)
        index = first + np.arange(width)
        logs = _log_binomials(degree)[index] + index * logit(shares)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        row_starts = np.arange(len(shares) + 1) * width
        basis = csr_array((weights.ravel(), index.ravel(), row_starts), (len(shares), degree + 1))
        values.append(basis @ terms)
    return np.concatenate(values)


class Drift:
    """The drift df/dt of a single column, as Bernstein coefficients in `terms`.

    Fixed points are sought along the log odds, log(f / (1 − f)), which tells apart shares that are
    very near to 0 or to 1.
    """

    def __init__(self, column: Societies, rates: Rates):
        society = column[0]
        ((poll, _),) = society.infinite_polls
        (chance,) = rates.flip_chances(column, poll)
        self.educated = float(society.educated)  # The high share never falls below it.
        self.has_flips = chance.any(axis=1) & (self.educated < 1)  # [opinion]
        self.degree = poll.pool + 1
        # With e educated, and the chances U and D that a low and a high agent flips, the drift is
        # (1 − f)·U − (f − e)·D. It is regrouped as (1 − f)·(U + e·D) − f·(1 − e)·D.
        share = np.arange(self.degree + 1) / self.degree
        gain = share[::-1] * np.append(chance[LOW] + self.educated * chance[HIGH], 0)
        loss = share * (1 - self.educated) * np.append(0, chance[HIGH])
        self.terms = np.where(abs(gain - loss) > _ROUNDING * gain, gain - loss, 0)
        self._never_moves = not self.terms.any() or self.educated == 1

    @cached_property
    def _log_terms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the positive terms, then the negative: their indices j, and log |term · C(n, j)|."""
        by_sign = []
        for indices in (np.flatnonzero(self.terms > 0), np.flatnonzero(self.terms < 0)):
            logs = np.log(abs(self.terms[indices])) + _log_binomials(self.degree)[indices]
            by_sign.append((indices, logs))
        return by_sign

    def _balance(self, log_odds: Any) -> Any:
        """log(gains / losses), which has the drift's sign even where the drift underflows.

        The gains are the sum of the drift's positive terms, and the losses that of the others.
        """
        gains, losses = (
            _log_sum(logs + np.multiply.outer(log_odds, indices))
            for indices, logs in self._log_terms
        )
        return gains - losses

    def _balances(self, log_odds: np.ndarray) -> np.ndarray:
        """`_balance` at many log odds, in chunks that bound the memory."""
        n_chunks = min(len(log_odds), 1 + len(log_odds) * self.degree // _ENTRIES_AT_ONCE)
        chunks = np.array_split(log_odds, n_chunks)
        return np.concatenate([self._balance(chunk) for chunk in chunks])

    @cached_property
    def fixed_points(self) -> list[FixedPoint]:
        """The fixed points, in rising order. Where every share is fixed, the ends stand for all."""
        if self._never_moves:
            return [FixedPoint(f, "neutral") for f in sorted({self.educated, 1.0})]
        signs = np.sign(self.terms[self.terms != 0])
        most_roots = int(np.count_nonzero(np.diff(signs)))  # By Descartes' rule of signs.
        points = self._interior_points(most_roots) if most_roots else []
        if self.terms[0] == 0 and self.educated == 0:
            points.insert(0, FixedPoint(0.0, "stable" if signs[0] < 0 else "unstable"))
        if self.terms[-1] == 0:
            points.append(FixedPoint(1.0, "stable" if signs[-1] > 0 else "unstable"))
        return points

    def _scan(self, most_roots: int) -> tuple[np.ndarray, np.ndarray]:
        """Rising log odds that lie close enough to bracket the roots, and the balance at each."""
        if most_roots == 1:
            log_odds = np.array([-_LOG_ODDS_RANGE, _LOG_ODDS_RANGE])
            return log_odds, self._balances(log_odds)
        log_odds = np.sinh(np.linspace(-1, 1, 440) * np.arcsinh(_LOG_ODDS_RANGE))
        balance = self._balances(log_odds)
        # Near a pitchfork, what looks like one root may be three.
        for i in np.flatnonzero(np.diff(balance > 0))[::-1]:
            finer = np.linspace(log_odds[i], log_odds[i + 1], 66)[1:-1]
            log_odds = np.insert(log_odds, i + 1, finer)
            balance = np.insert(balance, i + 1, self._balances(finer))
        return log_odds, balance

    def _interior_points(self, most_roots: int) -> list[FixedPoint]:
        """The fixed points strictly inside 0..1, of which there are at most `most_roots`."""
        log_odds, balance = self._scan(most_roots)
        points = []
        # Two roots may hide between neighbours in the scan, but only around an extremum.
        rises = np.diff(balance) > 0
        for turn in np.flatnonzero(rises[1:] != rises[:-1]):
            sign = -1 if rises[turn] else 1
            extremum = minimize_scalar(
                lambda x, sign=sign: sign * self._balance(x),
                bounds=(log_odds[turn], log_odds[turn + 2]),
                options={"xatol": 1e-12},
            )
            if abs(extremum.fun) < _ROUNDING:
                points.append(FixedPoint(float(expit(extremum.x)), "half-stable"))
            else:
                log_odds = np.append(log_odds, extremum.x)
                balance = np.append(balance, sign * extremum.fun)
        order = np.argsort(log_odds)
        log_odds = log_odds[order]
        is_gaining = balance[order] > 0
        for i in np.flatnonzero(is_gaining[1:] != is_gaining[:-1]):
            root = float(expit(brentq(self._balance, log_odds[i], log_odds[i + 1], xtol=1e-15)))
            stability = "stable" if is_gaining[i] else "unstable"
            points.append(FixedPoint(max(self.educated, root), stability))
        return sorted(points)

    def _attracts_from_below(self, point: FixedPoint) -> bool:
        if point.stability == "half-stable":
            return bool(self._balance(logit(point.f) - 1e-3) > 0)
        return point.stability == "stable"

    def is_unstable(self, f: np.ndarray) -> np.ndarray:
        """Which of these high shares are unstable fixed points."""
        return np.isin(f, [point.f for point in self.fixed_points if point.stability == "unstable"])

    def limit(self, f: np.ndarray) -> np.ndarray:
        """The fixed point that each of these high shares tends to, as time goes to infinity."""
        if self._never_moves:
            return f
        points = np.array([point.f for point in self.fixed_points])
        # The drift keeps one sign below each fixed point, and points down above the last.
        rises_to = np.array([*map(self._attracts_from_below, self.fixed_points), False])
        above = np.searchsorted(points, f)
        below = np.maximum(above - 1, 0)
        limit = points[np.where(rises_to[above], above, below)]
        for point in points:  # A share that starts on a fixed point stays, even on an unstable one.
            limit[abs(f - point) <= _ROUNDING * min(point, 1 - point)] = point
        return limit
