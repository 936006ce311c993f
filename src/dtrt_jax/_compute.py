"""From a checked request to its Dataset, for the Python functions and the command alike."""

from typing import TYPE_CHECKING

import xarray as xr

from .request.request import Request
from .results.dataset import build_dataset

if TYPE_CHECKING:
    from .sweep.driver import Sweep

# Each method imports its own libraries: JAX and SciPy take most of a second each.


def simulated(sweep: "Sweep") -> xr.Dataset:
    from .sweep.estimates import estimates

    request = sweep.request
    variables = estimates(request, sweep.run())
    return build_dataset(request, variables, "+".join(sweep.engines), sweep.platform)


def calculated(request: Request, progress: bool | None) -> xr.Dataset:
    if request.method == "solve":
        from .theory.master import solve_grid

        return build_dataset(request, solve_grid(request, progress), "master equation", "cpu")
    from .theory.mean_field import integrate_grid

    return build_dataset(request, integrate_grid(request, progress), "mean field", "cpu")
