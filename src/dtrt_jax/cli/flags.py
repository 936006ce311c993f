"""The flags that commands share. Values stay text here: the model package reads them all."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Group, Parameter

_MODEL = Group(
    "Model", "Each number may be an axis: 0.3, or 0.1,0.2,0.5, or start:stop:count.", sort_key=1
)
Axis = Annotated[str | None, Parameter(group=_MODEL, metavar="AXIS")]
Option = Annotated[str | None, Parameter(group=Group("Simulation", sort_key=2), metavar="VALUE")]
_OUTPUT = Group("Output", sort_key=3)
File = Annotated[Path | None, Parameter(group=_OUTPUT)]
Switch = Annotated[bool, Parameter(group=_OUTPUT, negative=(), show_default=False)]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Model:
    n_agents: Axis = None
    """Number of agents, N. Default 1000."""
    k: Axis = None
    """Group size, or its mean. Required without a network."""
    k_dist: Axis = None
    """fixed (default), square, exponential, power-law, or size:weight pairs as in 2:0.5,8:0.5."""
    a: Axis = None
    """Adamancy. Give exactly one of --a and --w."""
    w: Axis = None
    """Adamancy divided by the group size."""
    a_width: Axis = None
    """Full width of a uniform spread of adamancy. Default 0."""
    x1: Axis = None
    """Value of the low opinion. Default 1."""
    x2: Axis = None
    """Value of the high opinion. Default 2."""
    f_h: Axis = None
    """Initial share of high agents. Required."""
    t_max: Axis = None
    """Updates per agent. Default 100."""
    replace: Annotated[
        list[str] | None,
        Parameter(group=_MODEL, consume_multiple=(0, 1), negative=(), metavar="[AXIS]"),
    ] = None
    """Draw groups with replacement. `--replace false,true` makes it an axis."""
    educated: Axis = None
    """Share of agents who hold the high opinion for ever. Default 0."""
    enforcement: Axis = None
    """Chance that a picked agent is made to take the high opinion. Default 0."""
    noise: Axis = None
    """Chance that a picked agent takes an opinion at random. Default 0."""
    network: Annotated[Path | None, Parameter(group=_MODEL)] = None
    """Edge-list file of who polls whom."""
    directed: Annotated[bool, Parameter(group=_MODEL, negative=(), show_default=False)] = False
    """Read each edge as the first node polling the second."""
    record: Axis = None
    """Times at which to record the high share."""

    def arguments(self) -> dict[str, object]:
        return vars(self) | {
            "replace": ",".join(self.replace) if self.replace else self.replace == []
        }


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Sampling:
    realizations: Option = None
    """Runs at each point. Default 100."""
    seed: Option = None
    """Any integer from 0 to 2^64 - 1. Default 0."""
    engine: Option = None
    """auto (default), counts or agents."""
    keep_runs: Switch = False
    """Keep each run's values, and not only their means."""


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Resources:
    batch_size: Option = None
    """Most runs on a device at once. It cannot change the result."""
    devices: Option = None
    """How many GPUs or CPU cores to use. Default all."""
    checkpoint: File = None
    """Folder for finished work. Default: the output's name with .checkpoint added."""
    no_checkpoint: Switch = False
    """Keep no finished work."""


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Output:
    out: File = None
    """Result file: NetCDF, or a table if it ends in .csv. With no output, print a short table."""
    plot: File = None
    """Figure file: .png, .pdf or .svg."""
    overwrite: Switch = False
    """Replace outputs that exist."""
    progress: Annotated[bool | None, Parameter(group=_OUTPUT)] = None
    """Show the progress bar. Default: on a terminal."""


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Spread:
    shard: Annotated[str | None, Parameter(group="Several machines", metavar="I/N")] = None
    """Compute share I of N (from 1) into the checkpoint. Run without it to finish and assemble."""
    distributed: Annotated[
        bool, Parameter(group="Several machines", negative=(), show_default=False)
    ] = False
    """Work with other processes, set up by SLURM, Open MPI or the three flags below."""
    coordinator: Annotated[str | None, Parameter(group="Several machines", metavar="HOST:PORT")] = (
        None
    )
    """Address of process 0."""
    process_count: Annotated[str | None, Parameter(group="Several machines", metavar="N")] = None
    """Number of processes."""
    process_index: Annotated[str | None, Parameter(group="Several machines", metavar="I")] = None
    """This process, from 0."""
