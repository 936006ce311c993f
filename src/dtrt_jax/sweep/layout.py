"""The sizes of a batch: those that its program is compiled for, and those that are data."""

from typing import NamedTuple

from jax import Array

from ..engines.shapes import Shape
from ..request.request import Request
from .samples import LENGTHS
from .tally import n_watched

N_PLAIN = 14  # Final sums of a stratum, without those of samples.


class Contents(NamedTuple):
    """What a request has summed."""

    has_records: bool
    keeps_runs: bool
    n_strata: int
    n_watched: int
    has_samples: bool

    @classmethod
    def of(cls, request: Request) -> "Contents":
        return cls(
            bool(request.record),
            request.keep_runs,
            request.n_strata,
            n_watched(request),
            request.burn_in is not None,
        )

    @property
    def n_final(self) -> int:
        return N_PLAIN + sum(LENGTHS) * self.has_samples


def entries_per_range(request: Request) -> int:
    """Of the device's sums."""
    contents = Contents.of(request)
    return (contents.n_final + 2 * len(request.record)) * contents.n_strata + contents.n_watched


def entries_per_run(request: Request) -> int:
    return (2 + len(request.record)) * request.keep_runs


class Layout(NamedTuple):
    """All that a batch's program is compiled for, besides its tables."""

    shape: Shape
    n_ranges: int  # Entries of the sheet.
    n_sums: int
    has_epochs: bool
    contents: Contents

    @property
    def has_stops(self) -> bool:
        """Before the end."""
        return self.has_epochs or self.contents.has_records or self.contents.has_samples


class Sizes(NamedTuple):
    n_runs: Array
    n_ranges: Array
    search_depth: Array
    highs_from: Array  # The entries of the sums at which agents and kept runs begin.
    kept_from: Array
    n_places: Array  # Of the queue: runs, or bundles.
    n_rows: Array
    first_realization: Array  # Of bundles.
    n_graphs: Array
