"""Reproduce known results of other models, as the table of docs/rules.md. It takes some minutes."""

import networkx as nx
import numpy as np
from scipy import optimize, stats

import dtrt_jax as dtrt


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def change(holds, low, high):
    """Where something that holds at `low` stops holding."""
    return optimize.bisect(lambda x: 1 if holds(x) else -1, low, high, xtol=1e-8)


def fixed_points(q, **model):
    return dtrt.fixed_points(k=q, rule="q-voter", **model)


def mixed_is_unstable(q, **model):
    points = fixed_points(q, **model)
    return points[len(points) // 2].stability == "unstable"


def listed(values, digits=5):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def mean_field_q_voters():
    qs = (2, 3, 4, 5)
    found = [change(lambda p, q=q: mixed_is_unstable(q, noise=p), 0.01, 0.9) for q in qs]
    known = [(q - 1) / (q - 1 + 2 ** (q - 1)) for q in qs]
    row("independence: the mixed state turns stable, q=2..5", listed(known), listed(found))
    lower = change(lambda p: mixed_is_unstable(6, noise=p), 0.01, 0.9)
    upper = change(lambda p: len(fixed_points(6, noise=p)) > 1, 0.01, 0.9)
    row("independence: spinodals at q=6", "0.13514, 0.15062", listed([lower, upper]))
    found = [
        change(lambda p, q=q: mixed_is_unstable(q, rule_params={"anticonformity": p}), 0.01, 0.9)
        for q in qs
    ]
    row("anticonformity, q=2..5", listed((q - 1) / (2 * q) for q in qs), listed(found))
    found = [change(lambda e, q=q: len(fixed_points(q, educated=e)) > 1, 0.01, 0.6) for q in (2, 3)]
    row("educated: the low state vanishes, q=2, 3", listed([3 - 2 * 2**0.5, 1 / 4]), listed(found))


def finite_voters():
    voter = {"n_agents": 100, "k": 1, "rule": "q-voter", "f_h": 0.5, "t_max": np.inf}
    exact, shape = dtrt.solve(**voter, noise=0.02, burn_in=0), 0.02 * 99 / (2 * 0.98)
    chances, m = stats.betabinom.pmf(np.arange(101), 100, shape, shape), np.linspace(-1, 1, 101)
    row(
        "noisy voter, N=100, p=0.02: P(all high), ⟨m²⟩, ⟨m⁴⟩",
        listed([chances[-1], chances @ m**2, chances @ m**4], 7),
        listed([float(exact[name]) for name in ("p_high", "m2", "m4")], 7),
    )
    row("voter, N=100: time to consensus", "68.12905", listed([float(dtrt.solve(**voter).t_final)]))


def binder_crossing(along, **model):
    """Of square lattices of side 16 and 32: the place and the height, each with its error."""
    small, large = (
        dtrt.simulate(
            network=nx.grid_2d_graph(side, side, periodic=True), f_h=1, engine="coupled", **model,
            burn_in=4000, t_max=30_000, realizations=64,
        )
        for side in (16, 32)
    )  # fmt: skip
    x = small[along].values
    gap = np.polynomial.Polynomial.fit(x, large.binder - small.binder, 2)
    place = optimize.brentq(gap, x[0], x[-1])
    error = np.interp(place, x, np.hypot(small.binder_se, large.binder_se) / abs(gap.deriv()(x)))
    height = np.polynomial.Polynomial.fit(x, small.binder, 2)
    spread = np.hypot(np.interp(place, x, small.binder_se), height.deriv()(place) * error)
    return place, error, height(place), spread


def lattices():
    found = binder_crossing("temperature", rule="ising", rule_params={"temperature": "2.24:2.31:8"})
    text = "{:.4f} ± {:.4f}, {:.4f} ± {:.4f}".format(*found)
    row("Ising: T and U where sides 16 and 32 cross", "2.269185, 0.61069", text)
    place, error, *_ = binder_crossing("noise", rule="majority", noise="0.143:0.157:8")
    row("majority vote: Q, likewise", "0.07518", f"{place / 2:.5f} ± {error / 2:.5f}")


def cascades():
    watts = {"rule": "threshold", "rule_params": {"threshold": 0.18}}
    # Which degrees give way to one neighbour, and from that the branching ratio of a cascade.
    degrees = np.arange(1, 30)
    runs = [dtrt.solve(n_agents=k + 1, k=k, f_h=1 / (k + 1), t_max=1, **watts) for k in degrees]
    weights = degrees * (degrees - 1) * np.array([run.flips > 0 for run in runs])

    def excess(z):
        return weights @ stats.poisson.pmf(degrees, z) / z - 1

    window = optimize.brentq(excess, 0.5, 3), optimize.brentq(excess, 3, 9)
    row(
        "cascades: mean degrees at which one flip leads to one more",
        "1.02, 5.76",
        listed(window, 2),
    )
    n, means = 20_000, (0.9, 1.2, 5.5, 6.3)
    graphs = {
        z: [nx.gnm_random_graph(n, round(n * z / 2), seed) for seed in range(4)] for z in means
    }
    result = dtrt.simulate(
        network=graphs, f_h=1 / n, t_max=300, **watts, realizations=400, keep_runs=True
    )
    label = "cascades past 2% of 20,000 nodes from one seed, at degrees 0.9, 1.2, 5.5, 6.3"
    shares = (result.f_final_runs > 0.02).mean("realization").values
    row(label, "none, some, some, none", ", ".join(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    row("model", "known", "found")
    print("|---|---|---|")
    for section in (mean_field_q_voters, finite_voters, lattices, cascades):
        section()
