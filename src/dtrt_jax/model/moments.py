"""The long-time measures and the histogram's bins, which runs and solvers both compute."""

from typing import Any

import numpy as np

MEANS = ("f_mean", "m_abs", "m2", "m4")


def long_time_measures(n_agents: float | np.ndarray, means: np.ndarray) -> dict[str, np.ndarray]:
    """The four `MEANS` by name, with the susceptibility and the Binder cumulant."""
    _, m_abs, m2, m4 = means
    with np.errstate(divide="ignore", invalid="ignore"):
        binder = 1 - m4 / (3 * m2**2)
    susceptibility = np.maximum(n_agents * (m2 - m_abs**2), 0)
    return dict(zip(MEANS, means, strict=True), susceptibility=susceptibility, binder=binder)


def bin_of(count: Any, n_agents: Any, n_bins: int) -> Any:
    """The histogram's bin for a high count, in 64-bit integers of NumPy or JAX."""
    return count * n_bins // (n_agents + 1)


def first_count_of(bin_number: Any, n_agents: Any, n_bins: int) -> Any:
    """The least high count that is in this bin of the histogram, or in a later one."""
    return -(-bin_number * (n_agents + 1) // n_bins)
