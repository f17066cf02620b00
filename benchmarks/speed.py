"""How fast is it? Prints the table of docs/performance.md.

python benchmarks/speed.py [PART ...]

Comparisons run on one core, after a check that the answers agree. Large problems get a process of
their own, with all cores. Linux only.
"""

import argparse
import functools
import multiprocessing
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tables import markdown
from threadpoolctl import threadpool_limits

from graphem_core import MStepProblem, StateSpaceModel, e_step, fit, m_step, simulate
from graphem_core._checks import Array, Reused
from graphem_priors import Laplace, SpectralBound
from graphem_toolkit.datasets import make_dataset

Row = tuple[str, str, str, str, str]
CORES = os.sched_getaffinity(0)


def problem(n_series: int, n_steps: int, missing: float = 0) -> tuple[StateSpaceModel, Array]:
    """A sparse transition with spectral radius 0.93 and Q = R = I, and its data."""
    rng, identity = np.random.default_rng(0), np.eye(n_series)
    A = 0.5 * identity
    for row in A:
        sources = rng.choice(n_series, 2, replace=False)
        row[sources] += rng.uniform(0.2, 0.45, 2) * rng.choice([-1, 1], 2)
    model = StateSpaceModel(
        transition=0.93 * A / np.abs(np.linalg.eigvals(A)).max(),
        transition_covariance=identity,
        observation_covariance=identity,
    )
    y = simulate(model, n_steps, rng)[1]
    y[rng.random(y.shape) < missing] = np.nan
    return model, y


def naive(model: StateSpaceModel) -> StateSpaceModel:
    """A start that knows nothing of the graph."""
    return model.replace(transition=0.3 * np.eye(model.n_states))


def race(*calls: Callable[[], object]) -> list[float]:
    """Each call's best time. They take turns, so that a slow spell hits them all."""
    best = [np.inf] * len(calls)
    for _ in range(5):
        for i, call in enumerate(calls):
            until = time.perf_counter() + 0.2
            while (start := time.perf_counter()) < until:
                call()
                best[i] = min(best[i], time.perf_counter() - start)
    return best


def duration(seconds: float) -> str:
    """Three digits and a unit."""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def versus(work: str, ours: float, peers: dict[str, float], target: float) -> Row:
    """A row that compares with the fastest peer."""
    others = ", ".join(f"{name} {duration(seconds)}" for name, seconds in peers.items())
    return work, duration(ours), others, f"{min(peers.values()) / ours:.1f} x", f"{target} x"


def estep() -> Iterator[Row]:
    """One E-step, beside the smoothers of statsmodels, with and without results, and dynamax."""
    import speed_peers

    channel = make_dataset("E", seed=0)
    for work, (model, y), target in [
        ("N = 16, K = 1,000", problem(16, 1000), 20),
        ("N = 64, K = 2,000", problem(64, 2000), 50),
        ("N = 16, K = 100,000", problem(16, 100_000), 50),
        ("10 % missing, N = 16, K = 1,000", problem(16, 1000, 0.1), 5),
        ("10 % missing, N = 64, K = 1,000", problem(64, 1000, 0.1), 4),
        ("channel model, N = 32, K = 200", (channel.truth, channel.y), 2),
    ]:
        ways = [(univariate, bare) for bare in (False, True) for univariate in (False, True)]
        peers = [speed_peers.statsmodels(model, y, *way) for way in ways]
        if model.n_steps is None and not np.isnan(y).any():
            peers.append(speed_peers.dynamax(model, y))
        stats = e_step(model, y)
        for peer in peers:
            log_likelihood, means, covariances = map(np.asarray, peer())
            np.testing.assert_allclose(stats.log_likelihood, log_likelihood, rtol=1e-8)
            psi = means.T @ means + covariances.sum(0)
            np.testing.assert_allclose(stats.psi, psi, atol=1e-7 * psi.max())
        ours, *theirs = race(functools.partial(e_step, model, y), *peers)
        times = {"statsmodels": min(theirs[:2])} | dict(zip(["dynamax"], theirs[4:], strict=False))
        work, own, others, ratio, goal = versus(f"E-step, {work}", ours, times, target)
        bare = min(theirs[2:4])
        others += f"; bare statsmodels {duration(bare)}"
        yield work, own, others, f"{ratio}; bare {bare / ours:.1f} x", goal


def whole_fit() -> Iterator[Row]:
    """Dataset C with no prior. pykalman runs until it is as likely as our answer, less 0.01."""
    import speed_peers

    data = make_dataset("C", seed=0)
    goal = fit(data.start, data.y).statistics.log_likelihood - 0.01
    peer, reached, seconds, n_iter = speed_peers.pykalman(data.start), -np.inf, 0.0, 0
    padded = np.ma.masked_invalid(np.r_[np.nan * data.y[:1], data.y])
    while reached < goal:
        assert n_iter < 500, "pykalman does not reach our likelihood"
        start = time.perf_counter()
        peer.em(padded, n_iter=1)
        seconds, n_iter = seconds + time.perf_counter() - start, n_iter + 1
        theirs = data.start.replace(transition=peer.transition_matrices)
        reached = e_step(theirs, data.y).log_likelihood
    (ours,) = race(lambda: fit(data.start, data.y))
    yield versus("Unpenalised fit of dataset C", ours, {"pykalman": seconds}, 200)


def mstep() -> Iterator[Row]:
    """l1 and a spectral bound that binds, from a cold start."""
    model, y = problem(16, 1000)
    stats, start = e_step(model, y), naive(model)
    priors = [Laplace(50), SpectralBound(0.8 * np.linalg.norm(model.transition, 2))]
    calls = [functools.partial(m_step, start, stats, priors, name) for name in ("auto", "cvxpy")]
    ours, theirs = (call().transition for call in calls)
    np.testing.assert_allclose(np.linalg.norm(ours, 2), priors[1].bound, rtol=1e-6)
    objective = MStepProblem(
        precision=np.linalg.inv(start.transition_covariance),
        delta=stats.delta,
        phi=stats.phi,
        priors=priors[:1],
        start=start.transition,
        tol=0,
    ).objective
    np.testing.assert_allclose(objective(ours), objective(theirs), rtol=1e-6)
    seconds = race(*calls)
    yield versus("M-step, l1 and spectral bound, N = 16", seconds[0], {"cvxpy": seconds[1]}, 20)


def acceleration() -> Iterator[Row]:
    """The E-steps until the loss is that at which plain EM stops."""
    model, y = problem(16, 1000)
    for structure, tol in [("diagonal", 1e-3), ("diagonal", 1e-4), ("full", 1e-3), ("full", 1e-4)]:
        learn = {"transition_covariance": structure, "observation_covariance": "diagonal"}
        run = functools.partial(fit, naive(model), y, learn=learn, max_iter=5000)
        plain = run(tol=tol, accelerate=False)
        goal = plain.loss_history[-1]
        fast = run(tol=0, callback=lambda state, goal=goal: state.loss_history[-1] <= goal)
        assert fast.loss_history[-1] <= goal
        yield (
            f"Fit that learns a {structure} Q and a diagonal R, tol = {tol:g}",
            f"{fast.n_esteps} E-steps",
            f"plain EM {plain.n_esteps}",
            f"{plain.n_esteps / fast.n_esteps:.1f} x",
            "3 x",
        )


def scaling() -> Iterator[Row]:
    """Ten times the steps."""
    for missing, n_steps in [(0, 10_000), (0, 100_000), (0.1, 1000), (0.1, 10_000), (0.1, 100_000)]:
        model, y = problem(16, 10 * n_steps, missing)
        calls = [functools.partial(e_step, model, part) for part in (y[:n_steps], y)]
        short, long = race(*calls)
        gaps = ", 10 % missing" * bool(missing)
        work = f"E-step, N = 16{gaps}, K from {n_steps:,} to {10 * n_steps:,}"
        yield work, f"{duration(short)} to {duration(long)}", "", f"{long / short:.1f} x", "<= 11 x"
    model, y = problem(16, 300_000)
    short, long = race(*(functools.partial(e_step, model, Reused([x])) for x in (y[:30_000], y)))
    work = "A fit's later E-steps, N = 16, K from 30,000 to 300,000"
    yield work, f"{duration(short)} to {duration(long)}", "", f"{long / short:.1f} x", "1 x"


def _measure(n_series: int, n_steps: int, missing: float) -> tuple[float, float]:
    model, y = problem(n_series, n_steps, missing)
    start = time.perf_counter()
    if missing:
        e_step(model, y)
    else:
        assert fit(naive(model), y, [Laplace(3 * np.sqrt(n_steps))]).converged
    seconds = time.perf_counter() - start
    (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return seconds, int(peak) / 2**20


def large() -> Iterator[Row]:
    """Time, and the peak memory of the whole process, data included."""
    for work, size, target in [
        ("l1 fit, N = 300, K = 5,000", (300, 5000, 0), "30 s, 1 GiB"),
        ("l1 fit, N = 1,000, K = 10,000", (1000, 10_000, 0), "600 s, 4 GiB"),
        ("E-step, 10 % missing, N = 32, K = 500,000", (32, 500_000, 0.1), "1.5 GiB"),
    ]:
        os.sched_setaffinity(0, CORES)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(_measure, size)
        yield work, duration(seconds), "", f"{duration(seconds)}, {memory:.2f} GiB", target


def main() -> None:
    """Run the parts that were asked for."""
    every = (estep, whole_fit, mstep, acceleration, scaling, large)
    parts: dict[str, Any] = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    warnings.filterwarnings("ignore", category=DeprecationWarning)
    rows = []
    for name in parser.parse_args().parts:
        os.sched_setaffinity(0, {min(CORES)})
        with threadpool_limits(1):
            rows += parts[name]()
    table = pd.DataFrame(rows, columns=["Work", "GraphEM", "Peers", "Result", "Target"])
    print(markdown(table.set_index("Work")))


if __name__ == "__main__":
    main()
