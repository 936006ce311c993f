"""Periods and stops, by one matrix for each update. It shares no code with the package."""

import math
from fractions import Fraction
from functools import cache

import numpy as np
from enumeration import norm
from reference import chain_rates, update_matrix

TIMING = ("start", "duration", "every")


@cache
def updates_in(time, n_agents):
    return math.floor(Fraction(str(time)) * n_agents + Fraction(1, 2))


def changes_at(update, periods, n_agents):
    """What the periods change during this update, straight from the definition."""
    for period in periods.values():
        begin = Fraction(str(period.get("start", 0)))
        duration = Fraction(str(period.get("duration", 10**9)))
        while updates_in(begin, n_agents) <= update:
            if update < updates_in(begin + duration, n_agents):
                return changes_of(period)
            if "every" not in period:
                break
            begin += Fraction(str(period["every"]))
    return {}


def changes_of(period):
    return {name: value for name, value in period.items() if name not in TIMING}


def well_mixed(n_agents, **call):
    """The high count of each state, and the matrix of one update under some changes."""

    def matrix(changes):
        return update_matrix(*chain_rates(n_agents=n_agents, **call | changes))

    return np.arange(n_agents + 1), matrix


def on_graph(graph, rule_of=lambda agent, values: norm(**values), **call):
    """The same for the 2^N states of a graph. State 5 has the agents 0 and 2 high."""
    n = len(graph)
    number = np.arange(2**n)
    states = number[:, None] >> np.arange(n) & 1

    def matrix(changes):
        step = np.eye(2**n)
        for agent in range(n):
            disagree = (states[:, list(graph[agent])] != states[:, [agent]]).sum(axis=1)
            chance = rule_of(agent, call | changes)(states[:, agent], disagree, len(graph[agent]))
            step[number, number] -= chance / n
            step[number, number ^ 1 << agent] += chance / n
        return step

    return states.sum(axis=1), matrix


def exactly(chain, p, t_max, periods=None, record=(), stop_low=None, stop_high=None):
    """The means of a result, from the chances `p` of the states at time 0."""
    counts, matrix = chain
    n = counts.max()
    periods = periods or {}
    settings = [{}, *map(changes_of, periods.values())]
    steps = [matrix(changes) for changes in settings]
    stays = np.all([np.diag(step) == 1 for step in steps], axis=0)
    is_high = counts == n if stop_high is None else counts >= Fraction(str(stop_high)) * n
    is_low = counts == 0 if stop_low is None else counts <= Fraction(str(stop_low)) * n
    has_ended = is_high & (stays | (stop_high is not None))
    has_ended |= is_low & (stays | (stop_low is not None))
    for step in steps:
        step[has_ended] = np.eye(len(counts))[has_ended]
    by_update = [p / p.sum()]
    t_final = flips = 0
    for update in range(updates_in(t_max, n)):
        step = steps[settings.index(changes_at(update, periods, n))]
        t_final += by_update[-1] @ ~has_ended / n
        flips += by_update[-1] @ (1 - np.diag(step)) / n
        by_update.append(by_update[-1] @ step)
    p = by_update[-1]
    means = {"p_high": p @ is_high, "p_low": p @ is_low, "f_final": p @ counts / n}
    means |= {"t_final": t_final, "flips": flips}
    if len(record):
        means["f"] = np.array([by_update[updates_in(time, n)] @ counts / n for time in record])
    return means


def assert_close(result, exact):
    """Within 4.5 standard errors, and what three rare runs could add."""
    runs = int(result["n_runs"])
    for name, value in exact.items():
        one_run = (float(result["t_max"]) if name == "t_final" else 1) / runs
        allowed = 4.5 * result[f"{name}_se"].values + 3 * one_run
        assert (abs(result[name].values - value) <= allowed).all(), (name, result[name], value)
