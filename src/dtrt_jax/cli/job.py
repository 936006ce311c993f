"""One request on the command line: check its outputs, compute it, and write it."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from .._compute import advice_on_engines, calculated, simulated, sweep_of
from ..cluster.shards import Shard
from ..request.checks import memory_for
from ..request.parameters import read_option
from ..request.request import Request
from ..results.files import contents, require_data_name
from ..results.table import require_compact_table_for
from ..support.machine import cpu_cores, format_bytes
from . import say
from .flags import Cluster, Output, Resources
from .networks import describe_networks
from .outputs import mark_written, require_free, was_written, write_output
from .reports import short_table

if TYPE_CHECKING:
    from ..sweep.driver import Sweep


def _launch_flags(cluster: Cluster) -> tuple[str | None, ...]:
    return cluster.coordinator, cluster.process_count, cluster.process_index


def check_outputs_early(
    output: Output, resources: Resources, inputs: tuple[Path, ...], dry_run: bool
) -> None:
    """Refuse what can be told without the request, whose networks may take minutes to make."""
    paths = [path for path in (output.out, output.plot) if path is not None]
    folders = [resources.checkpoint, *(Path(f"{path}.checkpoint") for path in paths)]
    may_resume = any(folder and folder.exists() for folder in folders)  # An output may be its own.
    require_free(paths, inputs, output.overwrite or dry_run or may_resume)
    if output.out is not None:
        require_data_name(output.out)
    if output.plot is not None:
        from .figure import require_format

        require_format(output.plot)
    for path in resources.reuse or ():
        if not path.expanduser().is_file():
            raise ValueError(f"reuse {path}: there is no such file")


@dataclass(frozen=True)
class Job:
    """A request, with where its outputs go and what it may use."""

    request: Request
    output: Output
    resources: Resources
    inputs: tuple[Path, ...] = ()
    executor: object = None

    @property
    def _outputs(self) -> list[Path]:
        return [path for path in (self.output.out, self.output.plot) if path is not None]

    @property
    def _folder(self) -> Path | None:
        """The checkpoint, if there is one."""
        if self.resources.no_checkpoint or self.request.method != "simulate":
            return None
        beside = [Path(f"{path}.checkpoint") for path in self._outputs]
        return self.resources.checkpoint or next(iter(beside), None)

    def start(self, cluster: Cluster, dry_run: bool) -> None:
        if dry_run:
            print(self.describe(cluster))
        elif cluster.scheduler is None:
            self.run(cluster)
        else:
            from ..cluster.executors import dask_client

            self._check_cluster(cluster)
            with dask_client(cluster.scheduler) as client:
                replace(self, executor=client).run(cluster)

    def describe(self, cluster: Cluster) -> str:
        shard = self._check_cluster(cluster)
        self._check_outputs(self._outputs)
        request = self.request
        grid = self.request.grid
        shape = " × ".join(f"{size:,} {name}" for name, size in grid.sizes.items())
        points = f"{grid.n_points:,} ({shape})" if shape else "1"
        facts = {"method": request.method, "points": points}
        if grid.network:
            facts["network"] = f"\n{'':<11}".join(describe_networks(request))
        if request.method == "simulate":
            from ..engines.base import engines_of
            from ..measures.layout import Layout
            from ..sweep.stages import require_known_variables

            if request.precision:
                require_known_variables(Layout(request))
            counts = sorted({int(request.stages[0]), request.realizations})
            in_all, each = (" to ".join(f"{n * x:,}" for n in counts) for x in (grid.n_points, 1))
            facts["runs"] = f"{in_all} ({each} at each point)"
            facts["engine"] = " and ".join(engines_of(request))
            if shard:
                facts["shard"] = f"{cluster.shard}: {shard.runs(request.n_runs).size:,} runs"
        facts["devices"] = self._devices(cluster)
        facts["memory"] = (
            f"about {format_bytes(memory_for(request.sizes))} for the result, besides the libraries"
        )
        for name, path in (
            ("data", self.output.out),
            ("figure", self.output.plot),
            ("checkpoint", self._folder),
        ):
            if path is not None:
                facts[name] = f"{path} (exists)" if path.exists() else str(path)
        return "\n".join(f"{name:<11}{fact}" for name, fact in facts.items())

    def _devices(self, cluster: Cluster) -> str:
        if self.request.method != "simulate":
            return f"cpu, {cpu_cores()} core(s)"
        if cluster.scheduler is not None:
            return f"those of the Dask cluster {cluster.scheduler}"
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # It is only a look.
        from ..cluster.launch import open_own_gpus
        from ..device.devices import choose_processors

        if cluster.distributed:
            open_own_gpus()
        processors = choose_processors(read_option("devices", vars(self.resources)))
        devices = [processor.device for processor in processors]
        if devices[0].platform == "cpu":
            return f"cpu, {len(devices)} core(s)"
        return ", ".join(f"{device} ({device.device_kind})" for device in devices)

    def run(self, cluster: Cluster) -> None:
        shard = self._check_cluster(cluster)
        replaceable = self._outputs if self.output.overwrite else self._own_outputs()
        self._check_outputs(replaceable)
        for line in describe_networks(self.request):
            say(f"network {line}")
        if self.request.method != "simulate":
            self._deliver(calculated(self.request, self.output.progress), replaceable)
            return
        if advice := advice_on_engines(self.request, "--engine coupled"):
            say(advice)
        try:
            if shard is not None:
                self._sweep().run(shard.runs(self.request.n_runs))
                say(f"shard {cluster.shard} is in {self._folder}; run without --shard to assemble")
            elif cluster.distributed:
                from ..cluster.job import run_together

                finish = partial(self._finish, replaceable=replaceable)
                run_together(self._sweep, finish, _launch_flags(cluster), everyone_assembles=False)
            else:
                self._finish(self._sweep(), replaceable)
        except (KeyboardInterrupt, OSError, MemoryError) as error:
            if self._folder is not None and not isinstance(error, FileExistsError):
                error.add_note(
                    f"Finished work is kept in {self._folder}; run the same command to resume"
                )
            raise

    def _check_cluster(self, cluster: Cluster) -> Shard | None:
        if not cluster.distributed and _launch_flags(cluster) != (None, None, None):
            raise ValueError(
                "--coordinator, --process-count and --process-index need --distributed"
            )
        if cluster.scheduler is not None and (
            cluster.distributed or self.request.method != "simulate"
        ):
            raise ValueError("--scheduler is for a simulation, and cannot go with --distributed")
        if cluster.shard is None and not cluster.distributed:
            return None
        if cluster.shard is not None and cluster.distributed:
            raise ValueError("give one of --shard and --distributed, not both")
        if self._folder is None:
            raise ValueError(
                "--shard and --distributed need a simulation with a checkpoint or an output"
            )
        return None if cluster.shard is None else Shard.read(cluster.shard)

    def _check_outputs(self, replaceable: list[Path]) -> None:
        if self.resources.checkpoint and self.resources.no_checkpoint:
            raise ValueError("give one of --checkpoint and --no-checkpoint, not both")
        folder = self._folder
        taken = [*self.inputs, *filter(None, [folder])]
        for number, path in enumerate(self._outputs):
            require_free([path], [*taken, *self._outputs[:number]], path in replaceable)
        if self.output.out is not None and self.output.out.suffix.lower() == ".csv":
            require_compact_table_for(self.output.out, self.request)
        if self.output.plot is not None:
            from .figure import choose_kind

            if not (self.request.by_agent or self.request.n_bins) or self.request.grid.n_points > 1:
                choose_kind(self.request.grid.sizes, bool(self.request.record))

    def _sweep(self, *options: Mapping[str, object]) -> "Sweep":
        own: dict[str, object] = {"progress": self.output.progress, "checkpoint": self._folder}
        own |= {"executor": self.executor}
        return sweep_of(self.request, vars(self.resources), own, *options)

    @cached_property
    def _marker(self) -> Path | None:
        """A file by which a job, cut off between its outputs, knows the first for its own."""
        if self._folder is None or self.output.out is None:
            return None
        word = hashlib.sha256(self.request.to_json().encode()).hexdigest()[:24]
        return self._folder / f"{word}.written"

    def _own_outputs(self) -> list[Path]:
        out = self.output.out
        is_own = out and out.exists() and self._marker and was_written(self._marker, out)
        return [out] if out and is_own else []

    def _finish(self, sweep: "Sweep", replaceable: list[Path]) -> None:
        self._deliver(simulated(sweep), replaceable)
        if sweep.checkpoint is not None and self._outputs:
            sweep.checkpoint.clear()

    def _deliver(self, result: xr.Dataset, replaceable: list[Path]) -> None:
        out = self.output.out
        plot = self.output.plot
        if out is not None:
            write_output(out, lambda: contents(result, out), out in replaceable)
        if plot is not None:
            from .figure import drawn

            if out and self._marker:
                mark_written(self._marker, out)
            write_output(plot, lambda: drawn(result, plot), plot in replaceable)
            if self._marker:
                self._marker.unlink(missing_ok=True)
        if self._outputs:
            say(f"wrote {' and '.join(map(str, self._outputs))}")
        else:
            print(short_table(result))
