"""One request on the command line: check its outputs, compute it, and write it."""

import contextlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from .. import _atomic
from .._compute import calculated, simulated
from ..request.machine import format_bytes
from ..request.request import Request, memory_for
from ..request.values import ParameterError
from ..results.files import require_data_name, save
from ..results.table import tidy_frame
from ..sweep.runs import Shard
from . import say
from .advice import advice_on_engines, describe_networks
from .flags import Cluster, Output, Resources
from .outputs import require_free

if TYPE_CHECKING:
    from ..sweep.driver import Sweep

_TABLE_ROWS = 30


@dataclass(frozen=True)
class Job:
    request: Request
    output: Output
    resources: Resources
    inputs: tuple[Path, ...] = ()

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

    def describe(self, cluster: Cluster) -> str:
        self._check_cluster(cluster)
        self._check_outputs(overwrite=True)
        request, grid = self.request, self.request.grid
        shape = " × ".join(f"{size:,} {name}" for name, size in grid.sizes.items())
        points = f"{grid.n_points:,} ({shape})" if shape else "1"
        facts = {"method": request.method, "points": points}
        if grid.network:
            facts["network"] = f"\n{'':<11}".join(describe_networks(request))
        if request.method == "simulate":
            from ..engines.choice import engines_of

            facts["runs"] = f"{request.n_runs:,} ({request.realizations:,} at each point)"
            facts["engine"] = " and ".join(engines_of(request))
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

    def run(self, cluster: Cluster) -> None:
        shard = self._check_cluster(cluster)
        self._check_outputs(self.output.overwrite or self._was_writing())
        if self.request.method != "simulate":
            self._deliver(calculated(self.request, self.output.progress))
            return
        for line in describe_networks(self.request):
            say(f"network {line}")
        if advice := advice_on_engines(self.request):
            say(f"note: {advice}")
        try:
            if shard is not None:
                self._sweep().run(shard)
                say(f"shard {cluster.shard} is in {self._folder}; run without --shard to assemble")
            elif cluster.distributed:
                self._run_distributed(cluster)
            else:
                self._finish(self._sweep())
        except (KeyboardInterrupt, OSError, MemoryError) as error:
            if self._folder is not None:
                error.add_note(
                    f"Finished work is kept in {self._folder}; run the same command to resume"
                )
            raise

    def _check_cluster(self, cluster: Cluster) -> Shard | None:
        setup = (cluster.coordinator, cluster.process_count, cluster.process_index)
        if not cluster.distributed and setup != (None, None, None):
            raise ValueError(
                "--coordinator, --process-count and --process-index need --distributed"
            )
        if cluster.shard is None and not cluster.distributed:
            return None
        if cluster.shard is not None and cluster.distributed:
            raise ValueError("give one of --shard and --distributed, not both")
        if self._folder is None:
            raise ValueError(
                "--shard and --distributed need a simulation with a checkpoint or an output"
            )
        if cluster.shard is None:
            return None
        match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", cluster.shard)
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise ParameterError(
                "shard", cluster.shard, "must be I/N with I from 1 to N, such as 2/8"
            )
        return Shard(int(match[1]) - 1, int(match[2]))

    def _check_outputs(self, overwrite: bool) -> None:
        if self.resources.checkpoint and self.resources.no_checkpoint:
            raise ValueError("give one of --checkpoint and --no-checkpoint, not both")
        folder, out = self._folder, self.output.out
        require_free(self._outputs, [*self.inputs, *filter(None, [folder])], overwrite)
        if out is not None:
            require_data_name(out)
        if self.output.plot is not None:
            from .figure import choose_kind, require_format

            require_format(self.output.plot)
            if not self.request.by_agent or self.request.grid.n_points > 1:
                choose_kind(self.request.grid.sizes, bool(self.request.record))

    def _sweep(self, quiet: bool = False) -> "Sweep":
        from ..sweep.driver import Sweep

        progress = False if quiet else self.output.progress
        options = vars(self.resources) | {"progress": progress, "checkpoint": self._folder}
        return Sweep(self.request, options)

    def _run_distributed(self, cluster: Cluster) -> None:
        from ..sweep.distributed import joined

        with joined(cluster.coordinator, cluster.process_count, cluster.process_index) as shard:
            sweep = self._sweep(quiet=shard.number > 0)
            sweep.run(shard)
        if shard.number == 0:
            self._finish(sweep)

    def _intent(self) -> bytes:
        return json.dumps(
            [self.request.to_json(), [str(p.resolve()) for p in self._outputs]]
        ).encode()

    def _was_writing(self) -> bool:
        """Whether this very job was cut off between its outputs, so that they are its own."""
        with contextlib.suppress(OSError):
            return (
                self._folder is not None
                and (self._folder / "writing").read_bytes() == self._intent()
            )
        return False

    def _finish(self, sweep: "Sweep") -> None:
        result = simulated(sweep)
        if sweep.checkpoint is None or not self._outputs:
            self._deliver(result)
            return
        marker = sweep.checkpoint.folder / "writing"
        with contextlib.suppress(FileNotFoundError):  # Another process has cleared up.
            _atomic.write_bytes(marker, self._intent())
        self._deliver(result)
        marker.unlink(missing_ok=True)
        sweep.checkpoint.clear()

    def _deliver(self, result: xr.Dataset) -> None:
        if self.output.out is not None:
            save(result, self.output.out)
        if self.output.plot is not None:
            from .figure import draw

            draw(result, self.output.plot)
        if self._outputs:
            say(f"wrote {' and '.join(map(str, self._outputs))}")
        else:
            print(_short_table(result))


def _short_table(result: xr.Dataset) -> str:
    shown = ("phase", "p_high", "p_high_se", "p_low", "f_final", "f_limit", "t_final", "flips", "f")
    frame = tidy_frame(result[[name for name in shown if name in result]].reset_coords(drop=True))
    table = frame.to_string(index=False, max_rows=_TABLE_ROWS, float_format="{:.6g}".format)
    more = f"\n{len(frame):,} rows; --out FILE keeps them all" if len(frame) > _TABLE_ROWS else ""
    return str(table) + more
