"""The phases: a name for what happens at each point."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

CERTAINTY = 0.95
_CONSENSUS = 1e-6  # The accuracy of the theory on networks: a smaller minority counts as none.


class Phase(IntEnum):
    """The values of a result's `phase`. Files store these numbers.

    Example:
        >>> dtrt.Phase(dtrt.solve(k=100, w=0.3, f_h=0.5).phase.item())
        <Phase.HIGH: 1>
    """

    LOW = 0
    HIGH = 1
    COEXISTENCE = 2
    FLUCTUATING = 3
    FROZEN = 4
    TRANSITION = 5


def _first_that_holds(conditions: Mapping[Phase, np.ndarray], otherwise: Phase) -> np.ndarray:
    phases = [np.int8(phase) for phase in conditions]
    return np.select(list(conditions.values()), phases, np.int8(otherwise))


def finite_phase(variables: Mapping[str, np.ndarray], frozen: np.ndarray) -> np.ndarray:
    """The phase at finite N, from the chance of each ending."""
    mixed = variables["p_mixed"] >= CERTAINTY
    conditions = {
        Phase.HIGH: variables["p_high"] >= CERTAINTY,
        Phase.LOW: variables["p_low"] >= CERTAINTY,
        Phase.FROZEN: mixed & frozen,
        Phase.FLUCTUATING: mixed & (variables["flips"] > 1),
        Phase.COEXISTENCE: mixed,
    }
    return _first_that_holds(conditions, Phase.TRANSITION)


def limit_phase(variables: Mapping[str, np.ndarray], frozen: np.ndarray) -> np.ndarray:
    """The mean-field phase: of infinite time, or of `t_max` if a period repeats for ever."""
    if np.isnan(variables["f_limit"]).all():
        return momentary_phase(variables, frozen)
    conditions = {
        Phase.HIGH: variables["f_limit"] == 1,
        Phase.LOW: variables["f_limit"] == 0,
        Phase.FROZEN: frozen,
        Phase.TRANSITION: variables["is_balanced"],
        Phase.FLUCTUATING: variables["keeps_flipping"],
    }
    return _first_that_holds(conditions, Phase.COEXISTENCE)


def momentary_phase(variables: Mapping[str, np.ndarray], frozen: np.ndarray) -> np.ndarray:
    """The phase of the theory on networks, which describes `t_max` as that of runs does."""
    conditions = {
        Phase.HIGH: variables["f_final"] >= 1 - _CONSENSUS,
        Phase.LOW: variables["f_final"] <= _CONSENSUS,
        Phase.FROZEN: frozen,
        Phase.FLUCTUATING: variables["keeps_flipping"],
    }
    return _first_that_holds(conditions, Phase.COEXISTENCE)
