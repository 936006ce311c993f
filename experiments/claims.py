"""Print the table of the paper's claims in docs/paper.md. Each verdict is computed too."""

import numpy as np

import dtrt_jax as dtrt
from dtrt_jax import Phase


def claim(text, finding, holds, otherwise="**no**"):
    print(f"| {text} | {finding} | {'yes' if holds else otherwise} |", flush=True)


def listed(values, digits=3):
    return ", ".join(f"{value:.{digits}f}" for value in np.ravel(values))


def critical(n_agents=1000, **model):
    return dtrt.critical_fraction(dtrt.solve(n_agents=n_agents, f_h=f"0:1:{n_agents + 1}", **model))


def boundaries():
    phase = dtrt.solve(k=1, w="0:2.5:2501", f_h=0.5).phase
    changes = phase.w[1:][np.diff(phase) != 0].values
    claim(
        "k=1: the phase changes at w=0.5 and w=2",
        f"at w = {listed(changes)}",
        list(changes) == [0.5, 2],
    )


def least_fraction():
    line = critical(k=100, a=range(51))
    least = line.a[line == line.min()].values
    finding = f"{line.min():.3f}, at a = {listed(least, 0)}; {line.sel(a=30):.3f} at a=30"
    holds = abs(line.min() - 0.3) < 0.05 and abs(least.mean() - 30) < 5
    claim("k=100: the critical f_h is least near w=0.3, at about 30%", finding, holds)


def time_allowed():
    line = critical(k=100, a=100, t_max=[10, 100, 1000, 10_000])
    slopes = np.diff(np.log10(line))
    claim(
        "k=100, a=100: the transition, near f_h=0.5, falls slower than a power of t_max",
        f"{listed(line)} for t_max = 10, 10², 10³, 10⁴; log-log slopes {listed(slopes)}",
        abs(line[1] - 0.5) < 0.02 and (slopes < 0).all() and (np.diff(slopes) > 0).all(),
    )


def transition_point():
    point = dtrt.solve(k=100, a=150, f_h=0.7)
    finding = f"p_high is {point.p_high:.3f}, and the critical f_h {critical(k=100, a=150):.3f}"
    claim(
        "Fig. 2(c), at f_h=0.7, lies in the transition region",
        finding,
        point.phase == Phase.TRANSITION,
    )


def no_adamancy():
    x2 = np.array([2, 3, 4])
    line = critical(k=100, a=0, x2=x2)
    large = [dtrt.fixed_points(k=10**5, a=0, x2=value)[1].f for value in x2]
    claim(
        "a=0: the threshold is 1/(1+x2), which is 0.333, 0.250, 0.200 for x2 = 2, 3, 4",
        f"{listed(line)} at k=100; {listed(large)} in the mean field at k=10⁵",
        np.allclose(line, 1 / (1 + x2), atol=0.005),
        "only for large k" if np.allclose(large, 1 / (1 + x2), atol=0.005) else "**no**",
    )


def population():
    line = np.array([critical(n, k=100, a=100) for n in (200, 500, 1000, 4000)])
    claim(
        "Results do not depend on N",
        f"k=100, a=100: the critical f_h is {listed(line, 4)} for N = 200, 500, 1000, 4000",
        np.ptp(line) < 0.005,
        "roughly" if np.ptp(line) < 0.05 else "**no**",
    )


def group_sizes():
    w = np.unique([*np.linspace(0, 2.5, 101), *np.linspace(2.5, 5, 26), 1, 2, 3.999, 4, 5])
    exact = dtrt.solve(
        k=10, k_dist=["fixed", "square", "exponential", "power-law"], w=w, f_h="0:1:201"
    )
    line = dtrt.critical_fraction(exact)
    reach = line.w.where(line < 1).max("w")
    claim(
        "Exponential k gives a high consensus up to w≈4",
        f"at w=5 it still does, from f_h = {line.sel(k_dist='exponential', w=5):.2f}; "
        f"square k stops after w = {reach.sel(k_dist='square'):.3f}",
        abs(reach.sel(k_dist="exponential") - 4) < 0.5,
    )
    area = ((exact.p_low >= 0.5) & (exact.f_h > 0)).astype(float).integrate(["w", "f_h"])
    fixed, square, exponential, power = area.values
    finding = f"areas with p_low ≥ 0.5: {fixed:.2f} fixed, {exponential:.2f} exponential"
    claim(
        "The low island is smaller for fixed k than for exponential", finding, fixed < exponential
    )
    claim("It is smaller still for square k", f"{square:.2f} square", square < fixed)
    differs = (exact.phase[2] != exact.phase[3]).astype(float).integrate(["w", "f_h"]) / 5
    claim(
        "Power-law k gives nearly the diagram of exponential k",
        f"the phases differ over {differs:.0%} of Fig. 4; the critical f_h at w = 1, 2, 5 is "
        f"{listed(line[3].sel(w=[1, 2, 5]), 2)} against {listed(line[2].sel(w=[1, 2, 5]), 2)}; "
        f"the low island's area is {power:.2f}",
        differs < 0.05,
    )


def spread():
    for k in (1, 100):
        grid = {"k": k, "w": np.linspace(0, 2.5, 51), "f_h": np.linspace(0.02, 0.98, 25)}
        before = dtrt.solve(**grid).phase
        after = dtrt.simulate(**grid, a_width=0.2 * k, realizations=100).phase
        changed = after != before
        coexists = changed & (after == Phase.COEXISTENCE)
        where = after.w.where(coexists.any("f_h"))
        claim(
            f"k={k}: a spread of adamancy (width 0.2 in w) only adds a narrow band of coexistence",
            f"{changed.mean():.1%} of the diagram changes phase; {coexists.mean():.1%} turns to "
            f"coexistence, between w = {where.min():.2f} and {where.max():.2f}",
            0 < changed.mean() < 0.1 and coexists.sum() > changed.sum() / 2,
        )


def small_groups():
    below, above = (dtrt.fixed_points(k=2, x2=1.5, a=a)[1:-1] for a in (0.49, 0.5))
    claim(
        "k=2, x2<2: an unstable point at 1/2 exists for a < x2−1",
        f"x2=1.5: {len(below)} such points at a=0.49, {len(above)} at a=0.5",
        below and not above,
    )
    regimes = {}
    for x2 in np.arange(1.05, 5, 0.1):
        edges = [m * (1 + x2) / value - 3 + 1e-6 for m in (1, 2, 3) for value in (1, x2)]
        pairs = {
            tuple(np.minimum(dtrt.thresholds(k=3, a=max(a, 0), x2=x2), 4)) for a in [0, *edges]
        }
        regimes.setdefault(frozenset(pairs), x2 - 0.05)
    finding = f"{len(regimes)} regimes, split at x2 = {listed(list(regimes.values())[1:], 1)}"
    claim("k=3 has three regimes of x2", finding, len(regimes) == 3)
    points = [dtrt.fixed_points(k=3, a=0, x2=x2)[1].f for x2 in (1.25, 2)]
    finding = f"{listed(points, 6)} for thresholds (2, 2) and (2, 3)"
    claim("k=3: thresholds (2, 2) put the transition at 1/2", finding, np.isclose(points[0], 0.5))


print("| the paper says | we compute | holds? |\n|---|---|---|")
boundaries()
least_fraction()
time_allowed()
transition_point()
no_adamancy()
population()
group_sizes()
spread()
small_groups()
