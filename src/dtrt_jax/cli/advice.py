"""What the command tells a user who did not ask."""

from ..request.request import Request

_MANY_UPDATES = 2 * 10**9  # About a minute of a core.
_MANY_STARTS = 8


def advice_on_engines(request: Request) -> str | None:
    grid, values = request.grid, request.grid.values
    if request.engine != "auto" or not grid.network or any(values["a_width"]):
        return None
    updates = request.n_runs * max(values["n_agents"]) * max(values["t_max"])
    if updates < _MANY_UPDATES or grid.column_height < _MANY_STARTS:
        return None
    return (
        "--engine coupled would make this sweep many times faster. Each point stays exact, but "
        "different points then share their random numbers"
    )
