"""Text that names each society alone. Random streams derive from it: never change it."""

from .societies import Societies
from .society import Society

_TAIL = ("a_width", "x1", "x2", "t_max", "replace", "educated", "enforcement", "noise")


def _head(society: Society) -> str:
    if society.network is None:
        a = society.a if society.w is None or society.k is None else society.w * society.k
        weight = f"a={a}"
    else:
        weight = f"a={society.a} w={society.w} network={society.network.fingerprint}"
    return f"n_agents={society.n_agents} k={society.k} k_dist={society.k_dist} {weight}"


def identities(societies: Societies) -> list[str]:
    parts = [societies.each(_head, "network", "n_agents", "k", "k_dist", "a", "w").tolist()]
    for name in _TAIL:
        parts.append(societies.mapped(name, f"{name}={{!s}}".format, object).tolist())
    return list(map(" ".join, zip(*parts, strict=True)))
