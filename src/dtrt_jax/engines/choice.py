"""Which engine runs which column."""

from importlib import import_module

import numpy as np

from ..model.societies import Societies
from ..request.request import Request
from . import ENGINES
from .base import Engine


def engine_class(name: str) -> type[Engine]:
    found: type[Engine] = import_module(ENGINES[name], __package__).ENGINE
    return found


def assign(request: Request, societies: Societies) -> dict[str, np.ndarray]:
    """The places of the columns that each engine gets."""
    left = np.arange(len(societies))
    if request.engine != "auto":
        return {request.engine: left}
    assigned = {}
    for name in ENGINES:
        if (
            len(left)
            and (
                wanted := engine_class(name).volunteers(societies.take(left), request.edition)
            ).any()
        ):
            assigned[name], left = left[wanted], left[~wanted]
    return assigned


def engines_of(request: Request) -> list[str]:
    """The engines that a request needs. Raises if one of them cannot serve it."""
    societies = request.grid.societies
    assigned = assign(request, societies)
    for name, places in assigned.items():
        engine_class(name).require(societies.take(places))
    return sorted(assigned)
