"""From a checked request to its Dataset, for the Python functions and the command alike."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from .measures.drift import exact_drift, sampled_drift, warn_of_drift
from .request.parameters import APPROXIMATIONS, read_option
from .request.request import Request
from .results.dataset import build_dataset
from .support.progress import progress_bar

if TYPE_CHECKING:
    from .sweep.driver import Sweep

# Each method imports its own libraries: JAX and SciPy take most of a second each.


def sweep_of(request: Request, *options: Mapping[str, object]) -> "Sweep":
    """The sweep with these options, of which the later ones win."""
    from .cluster.remote import RemoteRunner
    from .results.reuse import held_runs
    from .sweep.driver import Sweep
    from .sweep.local import LocalRunner

    merged = {name: value for some in options for name, value in some.items()}
    runner = partial(LocalRunner if merged.get("executor") is None else RemoteRunner, merged)
    return Sweep(request, merged, runner, partial(held_runs, merged.get("reuse")))


def simulated(sweep: "Sweep") -> xr.Dataset:
    variables, n_runs, sums, has_every_sum = sweep.finish()
    if sweep.request.burn_in is not None:
        warn_of_drift(sweep.request, sampled_drift(sums, variables, n_runs))
    engines = "+".join(sweep.engines)
    stored_sums = sums if has_every_sum else None
    return build_dataset(sweep.request, variables, engines, sweep.platform, n_runs, stored_sums)


def calculated(request: Request, progress: bool | None) -> xr.Dataset:
    progress = read_option("progress", {"progress": progress})
    if request.method == "solve":
        from .theory.master import solve_grid as compute

        engine = "master equation"
    else:
        from .theory.mean_field import integrate_grid as compute

        is_on_network = request.is_network_theory
        engine = APPROXIMATIONS[request.approximation] if is_on_network else "mean field"
    with progress_bar(progress, request.grid.n_points, "points") as bar:
        variables = compute(request, bar)
    if request.burn_in is not None:
        warn_of_drift(request, exact_drift(variables))
    return build_dataset(request, variables, engine, "cpu")
