"""A variable's values, with all that a result tells of their errors."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from .integrity import with_sampling

CHANCES = ("p_high", "p_low", "p_mixed", "f_agent")
SHARES = (*CHANCES, "f_final", "f", "f_mean", "m_abs", "m2", "m4", "histogram")
_RANGES = dict.fromkeys(SHARES, (0.0, 1.0)) | {"binder": (-np.inf, 2 / 3)}
_RANGES |= dict.fromkeys(("t_final", "flips", "susceptibility"), (0.0, np.inf))
# Variables that scatter as another does, and get its kind of interval.
_LIKE = {
    **dict.fromkeys(("f_faction_final", "f_faction", "active_links_final", "active_links"), "f"),
    **dict.fromkeys(("f_faction_mean", "active_links_mean"), "f_mean"),
}
_HIGH_SHARES_AT_A_TIME = ("f_final", "f", "f_faction_final", "f_faction")
_MEAN_HIGH_SHARES = ("f_mean", "f_faction_mean")
_FEW_RUNS = 10  # Assumed where nothing tells how many there were.
_ENOUGH_GRAPHS = 5
_FOR_STOPPING = 1.1  # Runs that happen to agree stop early, so their error is too small.


def kind_of(result: xr.Dataset, name: str) -> str:
    """The name by which a variable's range and interval go."""
    if name == "histogram":
        return "histogram" if "f_mean" in result else "p_mixed"
    return _LIKE.get(name, name)


def accuracy_of(result: xr.Dataset) -> float:
    """The numerical error of its method: values that are closer than this count as equal."""
    return 1e-6 if result.attrs.get("method") == "mean-field" else 1e-8


class Sample(NamedTuple):
    """A variable's values and their sampling, as arrays of one shape."""

    value: np.ndarray
    error: np.ndarray  # The standard error, or NaN.
    n_runs: np.ndarray  # Infinite where the value is exact.
    n_graphs: np.ndarray
    is_independent: np.ndarray  # Of the other points.
    least: np.ndarray  # The ends of the variable's range.
    most: np.ndarray
    n_agents: np.ndarray
    n_pooled: np.ndarray
    can_stick: np.ndarray  # Whether a run may end where it stays for good.
    is_start: np.ndarray  # Whether no update has been made yet.
    # Of a high share: its standard deviation at one time, over its distance from 1/2. Otherwise 0.
    fluctuation: np.ndarray

    def at(self, index: Any) -> Self:
        return type(self)(*(field[index] for field in self))

    @classmethod
    def of(cls, result: xr.Dataset, name: str, like: xr.DataArray) -> Self:
        """That of a variable, with its dimensions in the order of `like`."""
        result = with_sampling(result)

        def field(key: str, default: float) -> np.ndarray:
            if key not in result.variables or not set(result[key].dims) <= set(like.dims):
                return np.broadcast_to(default, like.shape)
            values = result[key].variable.compute().astype(float).fillna(default)
            return np.asarray(values.set_dims(dict(like.sizes)).values)

        value = field(name, np.nan)
        error = field(f"{name}_se", np.nan)
        n_runs = field("n_runs", np.inf)
        n_graphs = field("n_graphs", 1)
        is_independent = np.isfinite(n_runs) & (n_graphs == 1) & (field("shares_draws", 0) == 0)
        if (is_untold := np.isinf(n_runs) & np.isfinite(error)).any():
            warnings.warn(
                "the result has no n_runs, so intervals rest on its standard errors alone, and may "
                "be too narrow for an ensemble. Open each file with dtrt.load before joining them",
                stacklevel=3,
            )
            chance = name if name in CHANCES else "p_high"
            implied = _implied_runs(field(chance, np.nan), field(f"{chance}_se", np.nan))
            n_runs = np.where(is_untold, implied, n_runs)
        kind = kind_of(result, name)
        if kind not in CHANCES and f"{name}_se" not in result and np.isfinite(n_runs).any():
            message = f"{name} has no standard error, so no interval covers its sampling"
            warnings.warn(message, stacklevel=3)
            n_runs = np.full(like.shape, np.inf)
            is_independent = np.zeros(like.shape, bool)
        if ((n_graphs > 1) & (n_graphs < _ENOUGH_GRAPHS)).any():
            warnings.warn(
                f"an ensemble of fewer than {_ENOUGH_GRAPHS} graphs cannot show how much graphs "
                "differ, so its intervals may be too narrow",
                stacklevel=3,
            )
        # A few graphs may agree by luck, but never better than their runs allow.
        of_runs = field(f"{name}_std", 0) / np.sqrt(n_runs)
        error = np.where(n_graphs > 1, np.maximum(error, of_runs), error)
        allowance = np.where(field("is_sequential", 0) == 1, _FOR_STOPPING, 1)
        error = error * allowance
        n_runs = n_runs / allowance**2
        least, most = (np.broadcast_to(x, like.shape) for x in _RANGES.get(kind, (-np.inf, np.inf)))
        most = field("t_max", np.inf) if name == "t_final" else most
        n_agents = field("n_agents", np.inf)
        can_stick = field("noise", 0) == 0
        if kind == "histogram":  # A consensus is in the first or the last bin.
            centres = field("f_bin", 0)
            can_stick &= np.isin(centres, [centres.min(), centres.max()])
        fluctuation = np.zeros(like.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            if name in _HIGH_SHARES_AT_A_TIME:
                fluctuation = error * np.sqrt(n_runs) / abs(value - 0.5)
            elif name in _MEAN_HIGH_SHARES:
                fluctuation = np.sqrt(field("m2", np.nan) / field("m_abs", np.nan) ** 2 - 1)
        n_pooled = np.fmin(n_agents, field("n_pooled", np.inf))
        is_start = field("t_max", np.inf) == 0
        if name in ("f", "f_faction", "active_links"):
            is_start |= field("time", np.inf) == 0
        model = n_agents, n_pooled, can_stick, is_start, np.fmax(fluctuation, 0)
        return cls(value, error, n_runs, n_graphs, is_independent, least, most, *model)


def _implied_runs(chance: np.ndarray, error: np.ndarray) -> np.ndarray:
    """As many runs as give a chance this error. Where it is 0 or 1, the fewest of any point."""
    implied = 1 + chance * (1 - chance) / np.where(error > 0, error, np.nan) ** 2
    fewest = np.nanmin(implied) if np.isfinite(implied).any() else _FEW_RUNS
    return np.where(np.isfinite(implied), implied, fewest)
