"""The commands and their help. Each imports what it needs only when it runs."""

from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from ..support.version import __version__
from .flags import (
    NEW_FILE,
    Cluster,
    MeanFieldFlags,
    Output,
    Resources,
    SimulateFlags,
    SolveFlags,
    Switch,
    arguments_of,
)

Selections = Annotated[list[str] | None, Parameter(negative=(), metavar="NAME=VALUE")]

app = App(
    name="dtrt",
    help="""Simulate and solve the "Do the right thing" model of opinion dynamics.

```
dtrt simulate --k 100 --w 0:2.5:101 --f-h 0:1:101 --out k100.nc
dtrt plot k100.nc --out k100.pdf --style paper
```""",
    version=__version__,
    result_action="return_value",
    print_error=False,
    exit_on_error=False,
    suppress_keyboard_interrupt=False,
)


def _compute(
    method: str,
    flags: object,
    output: Output,
    resources: Resources = Resources(),
    cluster: Cluster = Cluster(),
    dry_run: bool = False,
) -> None:
    """The work of `simulate`, `solve` and `mean-field`."""
    from ..request.factions import table_file
    from ..request.request import Request
    from .files import paths_in
    from .job import Job, check_outputs_early

    arguments = arguments_of(flags)
    inputs = paths_in([arguments["network"], arguments["nodes"], table_file(arguments["factions"])])
    check_outputs_early(output, resources, inputs, dry_run)
    request = Request.build(method, arguments)
    Job(request, output, resources, inputs).start(cluster, dry_run)


@app.command(sort_key=1)
def simulate(
    *,
    flags: SimulateFlags = SimulateFlags(),
    resources: Resources = Resources(),
    output: Output = Output(),
    dry_run: Switch = False,
    cluster: Cluster = Cluster(),
) -> None:
    """Run the model many times at every point of a grid.

    ```
    dtrt simulate --k 100 --w 0:2.5:101 --f-h 0:1:101 --plot k100.png
    dtrt simulate --k 1 --a 0.3 --f-h 0.1 --record 0:100:201 --out f.csv
    dtrt simulate --network friends.csv --w 0.3 --f-h 0.1,0.2,0.3
    ```

    Parameters
    ----------
    dry_run
        Check the request, and print its size and devices. Compute nothing.
    """
    _compute("simulate", flags, output, resources, cluster, dry_run)


@app.command(sort_key=2)
def solve(*, flags: SolveFlags = SolveFlags(), output: Output = Output()) -> None:
    """Solve the master equation: the variables of simulate, exactly.

    ```
    dtrt solve --k 100 --w 0:2.5:1001 --f-h 0:1:1001 --plot exact.png
    ```
    """
    _compute("solve", flags, output)


@app.command(sort_key=3)
def mean_field(*, flags: MeanFieldFlags = MeanFieldFlags(), output: Output = Output()) -> None:
    """Integrate the theory of an infinite population, well mixed or on a network.

    ```
    dtrt mean-field --k 3 --a 0:7:141 --f-h 0:1:101 --plot k3.png
    dtrt mean-field --network friends.csv --w 0.3 --f-h 0.1,0.2,0.3
    dtrt mean-field --degrees 6:1 --w 0.3 --f-h 0.15 --approximation pair
    ```
    """
    _compute("mean-field", flags, output)


@app.command(sort_key=4)
def run(
    experiment: Path,
    /,
    *,
    dry_run: Switch = False,
    resources: Resources = Resources(),
    output: Output = Output(),
    cluster: Cluster = Cluster(),
) -> None:
    """Run an experiment file, or run a saved result again.

    The flags below take the place of the file's own settings.

    ```
    dtrt run experiment.toml --dry-run
    dtrt run experiment.toml --shard 2/8
    dtrt run k100.nc --out again.nc
    ```

    Parameters
    ----------
    experiment
        A TOML file, or a result.
    dry_run
        Check the request, and print its size and devices. Compute nothing.
    """
    from .experiment import read_job

    read_job(experiment, output, resources, dry_run).start(cluster, dry_run)


@app.command(sort_key=5)
def plot(
    result: Path,
    /,
    *,
    out: Annotated[Path, NEW_FILE],
    kind: str = "auto",
    x: str | None = None,
    y: str | None = None,
    variable: str | None = None,
    style: str = "color",
    select: Selections = None,
    line: Annotated[list[Path] | None, Parameter(negative=(), metavar="RESULT")] = None,
    overwrite: Switch = False,
) -> None:
    """Draw a saved result.

    ```
    dtrt plot k100.nc --out k100.pdf --style paper
    dtrt plot k100.nc --out time.png --variable t_final
    dtrt plot k100.nc --out cut.png --select w=0.25
    dtrt plot lattice.nc --kind movie --select realization=0 --out run.gif
    ```

    Parameters
    ----------
    result
        A NetCDF file from simulate, solve or mean-field.
    out
        Figure file: .png, .pdf or .svg, or .gif for a movie.
    kind
        auto, phase, heatmap, curves, trajectories, histogram, network or movie.
    x
        The axis that runs across.
    y
        The axis that runs upward, in a map.
    variable
        What a heat map, curves, trajectories, a network or a movie show.
    style
        color, or paper for white, grey and black.
    select
        Keep one value of an axis. May be repeated.
    line
        Lay this result's critical line, along the upward axis, over the diagram. May be repeated.
    overwrite
        Replace the figure if it exists.
    """
    from .figure import Look, plot_file

    look = Look(kind=kind, variable=variable, style=style, x=x, y=y)
    plot_file(result, out, look, select or [], line or [], overwrite)


@app.command(sort_key=6)
def critical(
    result: Path,
    /,
    *,
    variable: str = "p_high",
    level: str = "0.5",
    along: str = "f_h",
    between: str | None = None,
    select: Selections = None,
    out: Annotated[Path | None, NEW_FILE] = None,
    overwrite: Switch = False,
) -> None:
    """Print where a variable crosses a level, with a 95% interval.

    ```
    dtrt critical k100.nc --select w=0.25
    dtrt critical k100.nc --level 0.95 --out critical.csv
    dtrt critical ising.nc --variable binder --along temperature --between side
    ```

    Parameters
    ----------
    result
        A NetCDF file from simulate, solve or mean-field.
    variable
        What crosses. The answer names it.
    level
        What it crosses.
    along
        The axis on which to look.
    between
        Find where the curves of successive values of this axis cross, in place of a level.
    select
        Keep one value of another axis. May be repeated.
    out
        Write the table to this .csv file instead.
    overwrite
        Replace the table if it exists.
    """
    from .reports import Crossing, report_crossing

    asked = Crossing(variable=variable, level=level, along=along, between=between)
    report_crossing(result, asked, select or [], out, overwrite)


@app.command(sort_key=7)
def info(result: Path, /) -> None:
    """Print a saved result's request, axes, variables and versions.

    Parameters
    ----------
    result
        A NetCDF file from simulate, solve or mean-field.
    """
    from .reports import report_contents

    report_contents(result)


@app.command(sort_key=8)
def check() -> int:
    """List the devices, and test each engine on them against the exact solution.

    It exits with 1 if any of them disagrees.
    """
    from .check import check_devices, standard_trials

    return 0 if check_devices(standard_trials()) else 1
