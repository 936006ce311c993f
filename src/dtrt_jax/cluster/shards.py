"""Shards: the share of a sweep's runs that one process computes."""

import re
from typing import NamedTuple

import numpy as np

from ..request.runs import Runs
from ..support.errors import ParameterError


class Shard(NamedTuple):
    """One of `total` shares of a sweep, numbered from 0."""

    number: int
    total: int

    @classmethod
    def read(cls, text: str) -> "Shard":
        match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise ParameterError("shard", text, "must be I/N with I from 1 to N, such as 2/8")
        return cls(int(match[1]) - 1, int(match[2]))

    def runs(self, n_runs: int) -> Runs:
        """Interleaved stripes, since the cost of a run varies smoothly over the grid."""
        per_shard = 1 if self.total == 1 else min(max(n_runs // (self.total * 8192), 1), 64)
        stripes = per_shard * self.total
        numbers = range(self.number, stripes, self.total)
        starts, stops = (
            np.array([n_runs * (i + end) // stripes for i in numbers]) for end in (0, 1)
        )
        return Runs(starts, stops).select(starts < stops)
