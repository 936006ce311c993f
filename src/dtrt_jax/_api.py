"""The public functions. docs/interface.md is their reference."""

import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import ArrayLike

from ._compute import calculated, simulated
from .model import limits
from .model.rates import Rates
from .model.request import Request
from .model.rule import Thresholds
from .model.society import Society
from .model.values import ParameterError, whole
from .results.critical import critical_fraction as critical_fraction
from .results.files import load as load
from .results.files import save as save
from .results.phases import Phase as Phase

if TYPE_CHECKING:
    from .theory.drift import FixedPoint

Number = float | Fraction | str
Values = Number | Sequence[Number] | ArrayLike
Distribution = str | Mapping[int, Any]
Distributions = Distribution | Sequence[Distribution]


def simulate(
    *,
    n_agents: Values | None = None,
    k: Values | None = None,
    k_dist: Distributions = "fixed",
    a: Values | None = None,
    w: Values | None = None,
    a_width: Values = 0,
    x1: Values = 1,
    x2: Values = 2,
    f_h: Values | None = None,
    t_max: Values = 100,
    replace: bool | Sequence[bool] = False,
    educated: Values = 0,
    enforcement: Values = 0,
    noise: Values = 0,
    network: Any = None,
    directed: bool = False,
    realizations: int = 100,
    seed: int = 0,
    engine: str = "auto",
    record: Values | None = None,
    keep_runs: bool = False,
    progress: bool | None = None,
    batch_size: int | None = None,
    devices: int | Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Run the model many times at every point of a grid.

    Each model parameter takes a scalar or a 1-D sequence, which becomes a dimension of the result.

    Args:
        n_agents: N. It is 1000 unless given, or set by `network`.
        k: Group size, or its mean. Required, unless `k_dist` is a mapping or there is a network.
        k_dist: "fixed", "square", "exponential", "power-law", or a mapping {size: weight}.
        a: Adamancy. Give exactly one of `a` and `w`.
        w: Adamancy divided by the group size.
        a_width: Full width of a uniform spread of adamancy over agents.
        x1: Value of the low opinion.
        x2: Value of the high opinion.
        f_h: Initial share of high agents. Required.
        t_max: Updates per agent.
        replace: Draw groups with replacement.
        educated: Share of agents who hold the high opinion for ever.
        enforcement: Chance that a picked agent is made to take the high opinion.
        noise: Chance that a picked agent, if not inspected, takes an opinion at random.
        network: A networkx graph, a SciPy sparse matrix, or the path of an edge list.
        directed: Read each line of an edge list as one agent polling another.
        realizations: Runs at each point.
        seed: Any integer from 0 to 2**64 - 1.
        engine: "counts", "agents", or "auto" for the faster one that is exact.
        record: Times at which to record the high share, as `f`.
        keep_runs: Keep each run's values, and not only their means.
        progress: Show a progress bar. By default it shows on a terminal or in a notebook.
        batch_size: Most runs on a device at once. It cannot change the result.
        devices: How many GPUs or CPU cores to use, or JAX devices. By default, all.
        checkpoint: A folder for finished work. The same call then goes on from it.

    Returns:
        `phase`, `p_high`, `p_low`, `p_mixed`, `f_final`, `f_final_std`, `t_final` and `flips`,
        with the standard error of each mean as `<name>_se`.

    Raises:
        ValueError: On bad input, before any computing.
    """
    request = Request.build("simulate", locals())
    from .sweep.driver import Sweep

    sweep = Sweep(
        request, progress=progress, batch_size=batch_size, devices=devices, checkpoint=checkpoint
    )
    return simulated(request, sweep)


def solve(
    *,
    n_agents: Values | None = None,
    k: Values | None = None,
    k_dist: Distributions = "fixed",
    a: Values | None = None,
    w: Values | None = None,
    a_width: Values = 0,
    x1: Values = 1,
    x2: Values = 2,
    f_h: Values | None = None,
    t_max: Values = 100,
    replace: bool | Sequence[bool] = False,
    educated: Values = 0,
    enforcement: Values = 0,
    noise: Values = 0,
    network: Any = None,
    record: Values | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """What `simulate` would give with infinitely many realizations, to 1e-8.

    It solves the master equation, for up to 100,000 well-mixed agents of one adamancy. So it
    refuses `a_width` and `network`. Parameters and variables are those of `simulate`.
    """
    return calculated(Request.build("solve", locals()), progress)


def mean_field(
    *,
    n_agents: Values | None = None,
    k: Values | None = None,
    k_dist: Distributions = "fixed",
    a: Values | None = None,
    w: Values | None = None,
    a_width: Values = 0,
    x1: Values = 1,
    x2: Values = 2,
    f_h: Values | None = None,
    t_max: Values = 100,
    replace: bool | Sequence[bool] = False,
    educated: Values = 0,
    enforcement: Values = 0,
    noise: Values = 0,
    network: Any = None,
    record: Values | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The paper's ODE for an infinite population, with the parameters of `solve`.

    It gives `f_final` at `t_max`, `f_limit` at infinite time, and the `phase` of that limit.
    `replace` makes no difference, and `n_agents` only ends the tail of `k_dist`.
    """
    return calculated(Request.build("mean-field", locals()), progress)


def _one_society(arguments: Mapping[str, object]) -> Society:
    grid = Request.build("mean-field", {**arguments, "f_h": 0}).grid
    for name in grid.dims:
        raise ParameterError(name, arguments[name], "must be a single value")
    return grid.society(0)


def thresholds(
    *, k: Number, a: Number | None = None, w: Number | None = None, x1: Number = 1, x2: Number = 2
) -> Thresholds:
    """How many of a group of k must disagree to flip a low and a high agent, as (low, high).

    A threshold above k is never reached.
    """
    society = _one_society(locals())
    return society.rule.thresholds(society.polls[0].a, whole("k", k, 0, limits.MAX_GROUP))


def fixed_points(
    *,
    n_agents: int = 1000,
    k: Number | None = None,
    k_dist: Distribution = "fixed",
    a: Number | None = None,
    w: Number | None = None,
    x1: Number = 1,
    x2: Number = 2,
    educated: Number = 0,
    enforcement: Number = 0,
    noise: Number = 0,
) -> "list[FixedPoint]":
    """The fixed points of the mean-field ODE in rising order, each as (f, stability).

    Stability is "stable", "unstable" or "half-stable". Where every share is fixed, the two ends
    stand for all of them, as "neutral".
    """
    society = _one_society(locals())
    from .theory.drift import Drift, infinite_behaviour

    behaviour = infinite_behaviour(society)
    return Drift(behaviour, society.educated, Rates(behaviour.pool)).fixed_points
