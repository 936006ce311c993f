"""Every parameter and option, declared once: its default, reading, limits and help.

Signatures, docstrings, flags, experiment files, coordinates and plot labels all read these tables.
`dtrt --help` does too, so nothing here may import a numerical library.

The names that a coordinate of the user's cannot have, since a result uses them.
"""

import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..support import limits
from ..support.errors import ParameterError
from .k_dist import clean_distribution, read_distributions
from .values import Axis, choice, exact, named_items, non_negative, positive, share, switch, whole

# Each is a folder of `engines/`. `auto` takes the first that volunteers.
ENGINES = ("counts", "agents", "coupled")
_ENDLESS = ("inf", "+inf", "infinity")
APPROXIMATIONS = {
    "master": "approximate master equations",
    "pair": "pair approximation",
    "degree": "mean field by degree",
}
NAMED_MEASURES = ("active_links", "histogram")
Cleaner = Callable[[str, object], Any]  # (name, what was typed) -> its exact value, or it raises


class Parameter(NamedTuple):
    """A value of the model. A sequence of them is an axis of the grid."""

    label: str  # On coordinates and figures.
    help: str
    clean: Cleaner
    default: Any = None
    symbol: str | None = None
    read: Callable[[str, object], Axis] = Axis.read
    dtype: type = float  # Of its coordinate.
    is_whole: bool = False  # As a rule, so a log axis is rounded.


class Option(NamedTuple):
    """A setting that holds for the whole grid."""

    help: str
    clean: Cleaner | None  # None: it is read where it is used, with libraries that load slowly.
    default: Any = None


def _seed(name: str, value: object) -> int:
    seed = whole(name, value, 0, 2**64 - 1)
    if seed > 2**53 and not str(value).strip().isdigit():
        raise ParameterError(name, value, "a float this large has lost digits; give an integer")
    return seed


def _time(name: str, value: object) -> Fraction | float:
    is_endless = type(value) is not Fraction and str(value).strip().lower() in _ENDLESS
    return math.inf if is_endless else non_negative(name, value)


def _devices(name: str, value: object) -> object:
    if not isinstance(value, str | int | float):
        return value  # JAX's own, which are checked where JAX is loaded.
    if isinstance(value, str) and value.strip().isalpha():
        return choice(name, value, ["cpu"])
    return whole(name, value, 1, 2**16)


def _measures(name: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        value = value.split(",")
    items = value if isinstance(value, Iterable) else [value]
    asked = {choice(name, item, NAMED_MEASURES) for item in items}
    return tuple(known for known in NAMED_MEASURES if known in asked)


def _precision(name: str, value: object) -> tuple[tuple[str, Fraction], ...]:
    if isinstance(value, list) and len(value) == 1:  # A flag that is given once.
        value = value[0]
    is_named = isinstance(value, Mapping | list | tuple) or "=" in str(value)
    errors = named_items(name, value, "NAME=ERROR") if is_named else {}
    errors = errors if is_named else dict.fromkeys(("p_high", "f_final"), value)
    if not errors:
        raise ParameterError(name, value, "names no variable")
    pairs = (
        (key.strip().replace("-", "_"), positive(name, error)) for key, error in errors.items()
    )
    return tuple(sorted(pairs))


def _folder(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise ParameterError(name, value, "must be the path of a folder")
    return Path(value).expanduser()


_group_size = partial(whole, least=0, most=limits.MAX_GROUP)
_run_count = partial(whole, least=1, most=limits.MAX_REALIZATIONS)

# In the order of a result's dimensions.
PARAMETERS = {
    "n_agents": Parameter(
        "number of agents",
        "Number of agents, N, unless a network sets it.",
        partial(whole, least=2, most=limits.MAX_AGENTS),
        1000,
        "$N$",
        dtype=int,
        is_whole=True,
    ),
    "k": Parameter(
        "group size",
        "Group size, or its mean. On a network, leave it out to poll all neighbours.",
        non_negative,
        symbol="$k$",
        is_whole=True,
    ),
    "k_dist": Parameter(
        "group size distribution",
        "fixed, square, exponential, power-law, or size:weight pairs as in 2:0.5,8:0.5.",
        clean_distribution,
        "fixed",
        read=read_distributions,
        dtype=str,
    ),
    "a": Parameter(
        "adamancy",
        "Adamancy. The norm rule needs one of a and w. Either may be a distribution, such as "
        "normal(2, 0.5), or in Python and experiment files {node: value}.",
        non_negative,
        symbol="$a$",
    ),
    "w": Parameter("scaled adamancy", "Adamancy over the group size.", non_negative, None, "$w$"),
    "a_width": Parameter(
        "width of the adamancy spread", "Full width of a uniform spread of a.", non_negative, 0
    ),
    "x1": Parameter("value of the low opinion", "Value of the low opinion.", positive, 1, "$x_1$"),
    "x2": Parameter(
        "value of the high opinion", "Value of the high opinion.", positive, 2, "$x_2$"
    ),
    "f_h": Parameter(
        "initial high share",
        "Initial share of high agents. Required, unless educated, a placement or factions say "
        "who starts high.",
        share,
        None,
        "$f_h$",
    ),
    "t_max": Parameter(
        "time allowed", "Updates per agent. solve also takes inf.", _time, 100, r"$t_\mathrm{max}$"
    ),
    "replace": Parameter(
        "drawn with replacement", "Draw groups with replacement.", switch, False, dtype=bool
    ),
    "educated": Parameter(
        "educated share", "Share of agents who hold the high opinion for ever.", share, 0
    ),
    "enforcement": Parameter(
        "enforcement", "Chance that a picked agent is made to take the high opinion.", share, 0
    ),
    "noise": Parameter(
        "noise", "Chance that a picked agent, if not inspected, takes a random opinion.", share, 0
    ),
}
NORM_ONLY = ("a", "w", "a_width", "x1", "x2")
# The parameters of each rule. One with no default is required, but for the quorum.
RULES: dict[str, dict[str, Parameter]] = {
    "norm": {},
    "q-voter": {
        "quorum": Parameter("quorum", "", _group_size, dtype=int, is_whole=True),
        "anticonformity": Parameter("anticonformity", "", share, 0),
    },
    "majority": {},
    "ising": {
        "temperature": Parameter("temperature", "", positive, None, "$T$"),
        "field": Parameter("field", "", exact, 0, "$h$"),
    },
    "threshold": {"threshold": Parameter("threshold", "", share)},
}
RULE_PARAMETERS = {name: own for rule in RULES.values() for name, own in rule.items()}
RULE = {
    "rule": Option(
        f"What a polling agent does: {', '.join(RULES)}; in Python also a function.", None, "norm"
    ),
    "rule_params": Option(
        f"The rule's parameters, each a value or an axis: {', '.join(RULE_PARAMETERS)}.", None
    ),
}
NETWORK = {
    "network": Option(
        "Who polls whom: a graph's file, or in Python a graph, a matrix or a table of edges. "
        "Several make an ensemble; with labels (LABEL=FILE, or a dict) they make an axis. With "
        "network_params it is a family: lattice, regular, erdos-renyi, barabasi-albert, "
        "watts-strogatz, or in Python a function.",
        None,
    ),
    "network_params": Option(
        "The family's parameters, each a value or an axis: side, dimensions, degree, rewiring. "
        "The degree is the mean, but barabasi-albert reaches it only at large N: 20 gives "
        "18 at N=100.",
        None,
    ),
    "graphs": Option(
        "The size of a random family's ensemble. Default: one for each realization, at most 32.",
        partial(whole, least=1, most=limits.MAX_GRAPHS),
    ),
    "nodes": Option(
        "A table with a row for each node: a file, or in Python a DataFrame. It adds the nodes "
        "that have no edge, and its other columns are attributes, for factions.",
        None,
    ),
    "directed": Option("Read each edge of a file as one node polling the other.", switch, False),
    "placement": Option(
        "Who starts high on a network: random, hubs, or node labels in order; in Python and "
        "experiment files also {node: 0 or 1}. Labels (LABEL=WHO, or a dict) make an axis.",
        None,
        "random",
    ),
}
FACTIONS = {
    "factions": Option(
        "Sets of agents with settings of their own: NAME=SHARE or NAME=[NODES] for each, or a "
        "dict of them; or a node attribute, a table of node and name, a Pajek partition, or in "
        "Python a Series or a list of sets.",
        None,
    ),
    "faction_params": Option(
        "Their settings, as FACTION.NAME=AXIS or a dict for each: f_h, a, w, noise, enforcement, "
        "rule, the rule's parameters, or fixed.",
        None,
    ),
}
# Of `mean_field` alone. At their defaults they are not stored.
THEORY = {
    "degrees": Option("In place of a network, degree:share pairs, as in 3:0.5,6:0.5.", None),
    "approximation": Option(
        "The theory on a network: master (equations), pair, or degree (no correlations).",
        partial(choice, known=tuple(APPROXIMATIONS)),
        "master",
    ),
}
# These decide the numbers of a simulation, and are stored with it in this order.
SAMPLING = {
    "realizations": Option(
        "Runs at each point. With precision it is the most, by default enough for any chance.",
        _run_count,
        100,
    ),
    "seed": Option("Any integer from 0 to 2^64 - 1.", _seed, 0),
    "engine": Option(
        f"{', '.join(ENGINES)}, or auto for the fastest that serves.",
        partial(choice, known=("auto", *ENGINES)),
        "auto",
    ),
    "keep_runs": Option("Keep each run's values, and not only their means.", switch, False),
}
# At its default it is not stored.
PRECISION = Option(
    "Give each point runs until the standard errors of p_high and f_final are at most this. For "
    "other variables, NAME=ERROR or a dict.",
    _precision,
    (),
)
# These add variables. At their defaults they are not stored.
MEASURES = {
    "by_agent": Option("Add f_agent: how often each node of a network ends high.", switch, False),
    "burn_in": Option("Average the moments of each whole time after this one.", non_negative),
    "measures": Option(f"Further measures, by name: {', '.join(NAMED_MEASURES)}.", _measures, ()),
    "bins": Option(
        "Of the histogram. Default: one for each count, but at most 101.",
        partial(whole, least=1, most=limits.MAX_BINS),
    ),
}
# These cannot change a number.
RESOURCES = {
    "batch_size": Option("Most runs on a device at once.", partial(whole, least=1, most=2**63)),
    "devices": Option(
        "How many GPUs or CPU cores, or cpu; in Python also JAX devices. Default all.", _devices
    ),
    "checkpoint": Option("Folder for finished work. The same request goes on from it.", _folder),
    "reuse": Option("Earlier results, whose runs are not computed again.", None),
}
OPTIONS = {
    **RULE,
    **NETWORK,
    **FACTIONS,
    **THEORY,
    **SAMPLING,
    "precision": PRECISION,
    **MEASURES,
    **RESOURCES,
    "record": Option("Times at which to record the high share, and any other shares.", Axis.read),
    "executor": Option("A Dask client or a concurrent.futures.Executor to compute the runs.", None),
    "progress": Option("Show a progress bar. Default: on a terminal, and lines in a log.", switch),
    "distributed": Option(
        "Share the work with the other processes of srun or mpirun.", switch, False
    ),
}
DECLARED: dict[str, Parameter | Option] = {**PARAMETERS, **OPTIONS}
# What people write for a name, where spelling alone would not suggest it.
OTHER_NAMES = {"n": "n_agents", "graph": "network", "runs": "realizations", "steps": "t_max"}
DEFAULT = {name: declared.default for name, declared in DECLARED.items()}


def read_option(name: str, arguments: Mapping[str, object]) -> Any:
    """An option's checked value. Absent or None, it has its default."""
    option = OPTIONS[name]
    value = arguments.get(name)
    if value is None:
        return option.default
    return value if option.clean is None else option.clean(name, value)


class Given(NamedTuple):
    """A parameter, and the values that were given for it."""

    parameter: Parameter
    axis: Axis

    def cleaned(self, name: str) -> tuple[Any, ...]:
        return self.axis.cleaned(name, self.parameter.clean, self.parameter.is_whole)


def help_of(name: str) -> str:
    text = DECLARED[name].help
    default = DEFAULT[name]
    is_unset = default is None or default is False or default == ()
    return text if is_unset else f"{text} Default {default}."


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
