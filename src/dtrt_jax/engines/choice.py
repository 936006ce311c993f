"""Which engine runs which column."""

from importlib import import_module

from ..model.society import Society
from ..request.request import Request
from . import ENGINES
from .base import Engine


def engine_class(name: str) -> type[Engine]:
    found: type[Engine] = import_module(ENGINES[name], __package__).ENGINE
    return found


def engine_for(request: Request, society: Society) -> str:
    if request.engine != "auto":
        return request.engine
    return next(name for name in ENGINES if engine_class(name).volunteers(society))


def engines_of(request: Request) -> list[str]:
    """The engines that a request needs. Raises if one of them cannot serve it."""
    names = set()
    for society in request.grid.societies(("n_agents", "k", "k_dist", "a_width", "x1", "x2")):
        name = engine_for(request, society)
        engine_class(name).require(society)
        names.add(name)
    return sorted(names)
