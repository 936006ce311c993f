"""The names that a coordinate of the user's cannot have, since a result uses them."""

import re
from collections.abc import Collection

from .parameters import PARAMETERS, RULE

_TAKEN = (
    *("time", "realization", "agent", "phase", "flips", "susceptibility", "binder"),
    *("f", "f_final", "f_limit", "f_mean", "f_agent", "t_final", "m_abs", "m2", "m4"),
    *("p_high", "p_low", "p_mixed", "value", "lower", "upper"),
    *("n_runs", "n_graphs", "shares_draws", "network_id", "is_sequential"),
)
# These are free unless they are asked for, so that older scripts keep their parameters' names.
_TAKEN_BY = {
    "factions": r"faction|n_pooled|f_faction(_final|_mean)?",
    "active_links": r"active_links(_final|_mean)?",
    "histogram": r"histogram(_density)?|f_bin",
}


def is_taken(name: str, asked: Collection[str] = ()) -> bool:
    stem = re.sub(r"_(se|std|runs)$", "", name)
    if name in (*PARAMETERS, *RULE, "network", "placement", *_TAKEN) or stem in _TAKEN:
        return True
    return any(re.fullmatch(_TAKEN_BY[measure], stem) for measure in asked)
