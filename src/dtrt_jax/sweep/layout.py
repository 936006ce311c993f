"""The sizes of a batch: those that its program is compiled for, and those that are data."""

from typing import NamedTuple

from jax import Array

from ..engines.shapes import Shape
from ..request.request import Request
from .tally import n_watched


class Contents(NamedTuple):
    """What a request has summed."""

    has_records: bool
    keeps_runs: bool
    n_strata: int
    n_watched: int

    @classmethod
    def of(cls, request: Request) -> "Contents":
        return cls(bool(request.record), request.keep_runs, request.n_strata, n_watched(request))

    @property
    def n_final(self) -> int:
        return 14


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
