"""The flags that commands share, most of them derived from the table of parameters.

Cyclopts makes a flag of each field of these dataclasses. Values stay text: `request/` reads them.
"""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, make_dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter, Token

from ..request.parameters import DECLARED, PARAMETERS, RESOURCES, SIMULATION_OPTIONS, help_of
from ..request.values import named_items
from ..support.atomic import file_path

_ON_AXES = "Each number may be an axis: 0.1,0.2,0.5 or start:stop:count or log:start:stop:count."
_PANELS = {
    "Model": Group("Model", _ON_AXES, sort_key=1),
    "Simulation": Group("Simulation", sort_key=2),
    "Output": Group("Output", sort_key=3),
}
# The help follows the order of the table, but each of these flags stands just before another.
_LISTED_BEFORE = {
    "factions": "network",
    "faction_params": "network",
    "periods": "network",
    "record": "degrees",
    "burn_in": "degrees",
    "placement": "approximation",
    "precision": "seed",
}
# The axes of true and false. Their flags may stand alone: `--replace` is `--replace true`.
_BOOLEAN_AXES = [name for name, parameter in PARAMETERS.items() if parameter.dtype is bool]
_IN_OUTPUT = Parameter(group=_PANELS["Output"])
_IN_CLUSTER = Parameter(group="Several machines")
_FIELDS_AS_FLAGS = Parameter(name="*")  # So that it is --out, and not --output.out.

Switch = Annotated[bool, Parameter(negative=(), show_default=False)]


def _output_path(_: object, tokens: Sequence[Token]) -> Path:
    return file_path(tokens[0].value)


NEW_FILE = Parameter(converter=_output_path)


def _field(name: str, command: str) -> tuple[str, Any, Any] | None:
    """An entry of the table as a field's name, type and default. None: the command lacks it."""
    flag = DECLARED[name].flag
    if flag is None or command not in flag.commands:
        return None
    shown = Parameter(
        help=help_of(name),
        group=_PANELS[flag.panel],
        metavar=flag.metavar,
        show=command not in flag.hidden_in,
        negative=(),
    )
    if name == "placement" and command == "mean-field":  # The theory knows no chosen nodes.
        only_words = Parameter(help="Who starts high on a network: random, or hubs.")
        return name, Annotated[str | None, shown, only_words], None
    if name in _BOOLEAN_AXES:
        return name, Annotated[list[str] | None, shown, Parameter(consume_multiple=(0, 1))], None
    if flag.value_type is bool:
        return name, Annotated[Switch, shown], False
    return name, Annotated[flag.value_type | None, shown], None


def _flags_class(command: str, names: Collection[str]) -> Any:
    """A dataclass with the flags that the command has for these entries of the table."""
    order = list(DECLARED)
    for name, follower in _LISTED_BEFORE.items():
        order.remove(name)
        order.insert(order.index(follower), name)
    fields = [_field(name, command) for name in order if name in names]
    present = [field for field in fields if field is not None]
    made = make_dataclass("Flags", present, frozen=True, kw_only=True)
    made.__module__ = __name__  # Python 3.11 says `types`, and Cyclopts unfolds no class of that.
    return _FIELDS_AS_FLAGS(made)


_OF_A_SIMULATION = DECLARED.keys() - RESOURCES.keys()
_OF_A_THEORY = _OF_A_SIMULATION - SIMULATION_OPTIONS.keys()
SimulateFlags: Any = _flags_class("simulate", _OF_A_SIMULATION)
SolveFlags: Any = _flags_class("solve", _OF_A_THEORY)
MeanFieldFlags: Any = _flags_class("mean-field", _OF_A_THEORY)
_ResourceFlags: Any = _flags_class("simulate", RESOURCES)


@_FIELDS_AS_FLAGS
@dataclass(frozen=True, kw_only=True)
class Resources(_ResourceFlags):
    """The flags for devices, batches, checkpoints and the reuse of results."""

    no_checkpoint: Annotated[Switch, _IN_OUTPUT] = False
    """Keep no finished work. By default it goes beside the output, in OUTPUT.checkpoint."""


@_FIELDS_AS_FLAGS
@dataclass(frozen=True, kw_only=True)
class Output:
    """The flags for the files written, and for progress."""

    out: Annotated[Path | None, _IN_OUTPUT, NEW_FILE] = None
    """Result file: NetCDF, or a table if it ends in .csv. With no output, print a short table."""
    plot: Annotated[Path | None, _IN_OUTPUT, NEW_FILE] = None
    """Figure file: .png, .pdf or .svg."""
    overwrite: Annotated[Switch, _IN_OUTPUT] = False
    """Replace outputs that exist."""
    progress: Annotated[bool | None, _IN_OUTPUT, Parameter(help=help_of("progress"))] = None

    @property
    def paths(self) -> list[Path]:
        """The files to write."""
        return [path for path in (self.out, self.plot) if path is not None]


@_FIELDS_AS_FLAGS
@dataclass(frozen=True, kw_only=True)
class Cluster:
    """The flags that share a sweep between machines."""

    scheduler: Annotated[str | None, _IN_CLUSTER, Parameter(metavar="ADDRESS")] = None
    """Compute on this Dask cluster: its scheduler's address, or its scheduler file."""
    shard: Annotated[str | None, _IN_CLUSTER, Parameter(metavar="I/N")] = None
    """Compute share I of N (from 1) into the checkpoint. Run without it to finish and assemble."""
    distributed: Annotated[Switch, _IN_CLUSTER, Parameter(help=help_of("distributed"))] = False
    coordinator: Annotated[str | None, _IN_CLUSTER, Parameter(metavar="HOST:PORT")] = None
    """Not needed: processes meet in the checkpoint."""
    process_count: Annotated[str | None, _IN_CLUSTER, Parameter(metavar="N")] = None
    """Number of processes, if there is no launcher."""
    process_index: Annotated[str | None, _IN_CLUSTER, Parameter(metavar="I")] = None
    """This process, from 0."""

    @property
    def launch(self) -> tuple[str | None, ...]:
        """The flags that stand in for a launcher such as srun."""
        return self.coordinator, self.process_count, self.process_index


def arguments_of(flags: Any) -> dict[str, Any]:
    """A `SimulateFlags`, `SolveFlags` or `MeanFieldFlags` as the public function's keywords."""
    arguments = dict(vars(flags))
    for name in _BOOLEAN_AXES:
        if (texts := arguments.get(name)) is not None:
            arguments[name] = ",".join(texts) if texts else True
    if flags.measures:
        arguments["measures"] = ",".join(flags.measures)
    if flags.network:
        arguments["network"] = _network_files(flags.network)
        if flags.network_params and len(flags.network) == 1:
            arguments["network"] = flags.network[0]  # The name of a family.
    if isinstance(arguments.get("placement"), list):
        arguments["placement"] = _placements(flags.placement)
    return arguments


def _network_files(texts: list[str]) -> list[Path] | dict[str, list[Path]]:
    """The files of `--network`, by label if they have any.

    Each text is a path, or LABEL=PATH. Those of one label, or of none, are an ensemble.
    """
    by_label: dict[str, list[Path]] = {}
    for text in texts:
        label, _, path = text.partition("=")
        if not path or os.path.lexists(Path(text).expanduser()):
            label, path = "", text
        by_label.setdefault(label, []).append(Path(path))
    if "" in by_label and len(by_label) > 1:
        raise ValueError("--network: give every file a label, as LABEL=FILE, or none")
    return by_label.get("", by_label)


def _placements(texts: list[str]) -> str | dict[str, str] | None:
    """What `--placement` gives: one text, or if it is repeated, an axis of LABEL=WHO."""
    if len(texts) < 2:
        return texts[0] if texts else None
    by_label = named_items("placement", texts, "LABEL=WHO")
    for label, who in by_label.items():
        if who.strip().lower() not in ("random", "hubs"):
            by_label[label] = f"[{who.strip().strip('[]')}]"  # A lone node is a list too.
    return by_label
