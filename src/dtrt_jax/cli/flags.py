"""The flags that commands share. Values stay text here: `request/` reads them all."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, TypeVar, dataclass_transform

from cyclopts import Group, Parameter, Token

from ..request.parameters import DECLARED, help_of
from ..request.values import named_items
from ..support.atomic import file_path

_ON_AXES = "Each number may be an axis: 0.1,0.2,0.5 or start:stop:count or log:start:stop:count."
_MODEL = Group("Model", _ON_AXES, sort_key=1)
_OUTPUT = Group("Output", sort_key=3)
_CLUSTER = Parameter(group="Several machines")
Switch = Annotated[bool, Parameter(negative=(), show_default=False)]
Axis = Annotated[str | None, Parameter(group=_MODEL, metavar="AXIS")]
_SIMULATION = Group("Simulation", sort_key=2)
Option = Annotated[str | None, Parameter(group=_SIMULATION, metavar="VALUE")]
Time = Annotated[str | None, Parameter(group=_MODEL, metavar="TIME")]
Texts = Annotated[list[str] | None, Parameter(group=_MODEL, negative=())]
Networks = Annotated[Texts, Parameter(metavar="FILE")]
NamedAxes = Annotated[Texts, Parameter(metavar="NAME=AXIS")]
Table = Annotated[Path | None, Parameter(group=_MODEL, metavar="FILE")]
Count = Annotated[str | None, Parameter(group=_MODEL, metavar="COUNT")]
Results = Annotated[list[Path] | None, Parameter(group=_OUTPUT, negative=(), metavar="RESULT")]
_HIDDEN = Parameter(show=False)


def _output_path(_: object, tokens: Sequence[Token]) -> Path:
    return file_path(tokens[0].value)


NEW_FILE = Parameter(converter=_output_path)
File = Annotated[Path | None, Parameter(group=_OUTPUT), NEW_FILE]
OutputSwitch = Annotated[Switch, Parameter(group=_OUTPUT)]
Flags = TypeVar("Flags")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def _flags(cls: type[Flags]) -> type[Flags]:
    """Make a class a dataclass whose every field is a flag.

    Those in the table of parameters get their help from it, in a docstring that replaces the one
    written.
    """
    made: Any = dataclass(frozen=True, kw_only=True)(cls)
    helps = [f"{f.name}\n    {help_of(f.name)}" for f in fields(made) if f.name in DECLARED]
    made.__doc__ = "\n".join(["Flags.\n", "Parameters", "----------", *helps])
    return Parameter(name="*")(made)


@_flags
class Solvable:
    """The model's flags for the solvers. What they refuse is still parsed, so they can say why."""

    n_agents: Axis = None
    k: Axis = None
    k_dist: Axis = None
    a: Axis = None
    w: Axis = None
    a_width: Annotated[Axis, _HIDDEN] = None
    x1: Axis = None
    x2: Axis = None
    f_h: Axis = None
    t_max: Axis = None
    replace: Annotated[Texts, Parameter(consume_multiple=(0, 1), metavar="[false,true]")] = None
    educated: Axis = None
    enforcement: Axis = None
    noise: Axis = None
    rule: Annotated[str | None, Parameter(group=_MODEL, metavar="NAME")] = None
    rule_params: NamedAxes = None
    factions: Annotated[Texts, Parameter(metavar="NAME=WHO")] = None
    faction_params: Annotated[Texts, Parameter(metavar="FACTION.NAME=AXIS")] = None
    network: Annotated[Networks, _HIDDEN] = None
    network_params: Annotated[Texts, _HIDDEN] = None
    graphs: Annotated[str | None, _HIDDEN] = None
    nodes: Annotated[Path | None, _HIDDEN] = None
    directed: Annotated[Switch, _HIDDEN] = False
    record: Axis = None
    burn_in: Annotated[Time, _HIDDEN] = None
    measures: Annotated[
        list[str] | None, Parameter(group=_OUTPUT, negative=(), metavar="NAMES")
    ] = None
    bins: Annotated[str | None, _HIDDEN] = None

    def arguments(self) -> dict[str, object]:
        """The flags as keyword arguments of the public functions."""
        is_bare = self.replace == []
        replace = ",".join(self.replace) if self.replace else is_bare
        measures = self.measures and ",".join(self.measures)
        read: dict[str, object] = {
            "replace": replace,
            "network": _networks(self.network or []),
            "measures": measures,
        }
        if self.network_params and self.network and len(self.network) == 1:
            read["network"] = self.network[0]  # The name of a family.
        return vars(self) | read


@_flags
class Theory(Solvable):
    """The model's flags for the mean field, which also takes a network or its degrees."""

    a_width: Axis = None
    network: Networks = None
    network_params: NamedAxes = None
    graphs: Count = None
    nodes: Table = None
    degrees: Annotated[str | None, Parameter(group=_MODEL, metavar="PAIRS")] = None
    placement: Annotated[
        str | None,
        Parameter(
            group=_MODEL, metavar="WHO", help="Who starts high on a network: random, or hubs."
        ),
    ] = None
    approximation: Annotated[str | None, Parameter(group=_MODEL, metavar="NAME")] = None


@_flags
class Exact(Solvable):
    """The model's flags for the master equation, which also takes a burn-in."""

    burn_in: Time = None
    bins: Annotated[str | None, Parameter(group=_OUTPUT, metavar="COUNT")] = None


@_flags
class Model(Exact):
    """The model's flags for a simulation: all of them."""

    a_width: Axis = None
    network: Networks = None
    network_params: NamedAxes = None
    graphs: Count = None
    nodes: Table = None
    directed: Annotated[Switch, Parameter(group=_MODEL)] = False
    placement: Annotated[Texts, Parameter(metavar="WHO")] = None

    def arguments(self) -> dict[str, object]:
        return super().arguments() | {"placement": _placements(self.placement or [])}


def _placements(texts: list[str]) -> object:
    """What `--placement` gives: one text, or if it is repeated, LABEL=WHO for each of an axis."""
    if len(texts) < 2:
        return next(iter(texts), None)
    labelled = named_items("placement", texts, "LABEL=WHO")
    is_word = {label: who.strip().lower() in ("random", "hubs") for label, who in labelled.items()}
    return {x: who if is_word[x] else f"[{who.strip().strip('[]')}]" for x, who in labelled.items()}


def _networks(texts: list[str]) -> list[Path] | dict[str, list[Path]] | None:
    """The files of `--network`, by label if they have any.

    Each text is a path, or LABEL=PATH. Those of one label, or of none, are an ensemble.
    """
    labelled: dict[str, list[Path]] = {}
    for text in texts:
        label, _, path = text.partition("=")
        if not path or os.path.lexists(Path(text).expanduser()):
            label, path = "", text
        labelled.setdefault(label, []).append(Path(path))
    if "" in labelled and len(labelled) > 1:
        raise ValueError("--network: give every file a label, as LABEL=FILE, or none")
    return labelled.get("", labelled) or None


def paths_in(value: object) -> tuple[Path, ...]:
    """The files that a setting names."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return tuple(path for item in items for path in paths_in(item))
    return (value,) if isinstance(value, Path) else ()


@_flags
class Sampling:
    """The flags for how runs are sampled, and what is kept of them."""

    realizations: Option = None
    precision: Annotated[Texts, Parameter(group=_SIMULATION, metavar="[NAME=]ERROR")] = None
    seed: Option = None
    engine: Option = None
    keep_runs: OutputSwitch = False
    by_agent: OutputSwitch = False


@_flags
class Resources:
    """The flags for devices, batches, checkpoints and the reuse of results."""

    batch_size: Option = None
    devices: Option = None
    checkpoint: Annotated[Path | None, Parameter(group=_OUTPUT)] = None
    reuse: Results = None
    no_checkpoint: OutputSwitch = False
    """Keep no finished work. By default it goes beside the output, in OUTPUT.checkpoint."""


@_flags
class Output:
    """The flags for the files written, and for progress."""

    out: File = None
    """Result file: NetCDF, or a table if it ends in .csv. With no output, print a short table."""
    plot: File = None
    """Figure file: .png, .pdf or .svg."""
    overwrite: OutputSwitch = False
    """Replace outputs that exist."""
    progress: Annotated[bool | None, Parameter(group=_OUTPUT)] = None


@_flags
class Cluster:
    """The flags that share a sweep between machines."""

    scheduler: Annotated[str | None, _CLUSTER, Parameter(metavar="ADDRESS")] = None
    """Compute on this Dask cluster: its scheduler's address, or its scheduler file."""
    shard: Annotated[str | None, _CLUSTER, Parameter(metavar="I/N")] = None
    """Compute share I of N (from 1) into the checkpoint. Run without it to finish and assemble."""
    distributed: Annotated[Switch, _CLUSTER] = False
    coordinator: Annotated[str | None, _CLUSTER, Parameter(metavar="HOST:PORT")] = None
    """Not needed: processes meet in the checkpoint."""
    process_count: Annotated[str | None, _CLUSTER, Parameter(metavar="N")] = None
    """Number of processes, if there is no launcher."""
    process_index: Annotated[str | None, _CLUSTER, Parameter(metavar="I")] = None
    """This process, from 0."""
