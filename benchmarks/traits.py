"""Simulated tables with the ordinary traits of real data, and their true graphs.

A seed fixes the graph and the shocks, and each trait draws from a stream of its own. So a table
with a trait and the same table without it differ in that trait alone.
"""

import zlib
from collections.abc import Collection

import numpy as np
import pandas as pd

from graphem_core._checks import Array

# "sd" is each series' own standard deviation before anything is added to it.
TRAITS = {
    "yearly": "monthly rows with a yearly cycle: 2 harmonics, 1.5 sd, random phases",
    "daily": "hourly rows with such a daily cycle",
    "weekly": "daily rows with such a weekly cycle",
    "cycle": "undated rows with such a cycle, of 9 to 60 steps",
    "trend": "a trend of 6 sd, up or down",
    "drift": "each series drifts by its own random walk, 0.12 sd a step",
    "unit_root": "a third of the series add up their shocks and parents, and drive nothing",
    "shift": "all series shift by 3 sd at one time, up or down",
    "run_levels": "runs of 40 steps, 25 for 800 steps, each at its own level of about 1.5 sd",
    "outliers": "1 % of the readings are off by 6 to 15 sd",
    "crashes": "in 1 % of the rows every shock is -8",
    "student": "Student shocks with 2.5 degrees of freedom",
    "volatility": "shocks scaled by exp(0.9 v), v a shared AR(1) at 0.98",
    "hidden": "a hidden AR(1) driver at 0.9 on three quarters of the series",
    "delays": "each edge acts after 1 to 4 steps",
    "skewed": "exp(1.2 y / sd) is measured",
    "counts": "Poisson counts with mean exp(1.5 + y / sd) are measured",
    "same_step": "about 40 % of the edges act within the step, in no cycle; Laplace shocks",
    "gaps": "10 % of the readings are missing",
}
_CALENDARS = {"yearly": ("MS", 12), "daily": ("h", 24), "weekly": ("D", 7)}
_BURN_IN, _RUN = 200, 40


def draw(
    seed: int,
    traits: Collection[str] = (),
    parents: int = 2,
    n_series: int = 12,
    n_steps: int = 800,
    measurement: float = 0.5,
) -> tuple[list[pd.DataFrame], Array]:
    """The runs, and the true (N, N) boolean graph [target, source] without self-links.

    `measurement` is the standard deviation of the measurement noise; that of the shocks is 1.
    """
    if unknown := set(traits) - set(TRAITS):
        raise ValueError(f"unknown traits {sorted(unknown)}; choose from {list(TRAITS)}")
    if len(calendars := [name for name in _CALENDARS if name in traits]) > 1:
        raise ValueError(f"{calendars} need different calendars; choose one")
    weights = links(seed, traits, parents, n_series)
    n_runs = n_steps // 32 if "run_levels" in traits else 1
    K = n_runs * _RUN if "run_levels" in traits else n_steps
    y = _states(seed, traits, weights, K)
    y += measurement * _stream(seed, "noise").standard_normal(y.shape)
    y = _measured(seed, traits, y, n_runs)
    index = pd.RangeIndex(K)
    if calendars:
        index = pd.date_range("1950", periods=K, freq=_CALENDARS[calendars[0]][0], name="time")
    table = pd.DataFrame(y, index=index, columns=[f"s{j}" for j in range(n_series)])
    runs = [table.iloc[rows] for rows in np.split(np.arange(K), n_runs)]
    return runs, weights.any(0) & ~np.eye(n_series, dtype=bool)


def links(seed: int, traits: Collection[str] = (), parents: int = 2, n_series: int = 12) -> Array:
    """The true weights of `draw`, (5, N, N), as [lag, target, source] for lags 0 to 4."""
    rng, N = _stream(seed, "graph"), n_series
    n_walks = N // 3 if "unit_root" in traits else 0
    while True:
        weights = np.zeros((5, N, N))
        weights[1] = np.diag(rng.uniform(0.3, 0.6, N))
        order = rng.permutation(N)
        for i in range(N):
            for j in rng.choice(np.setdiff1d(np.arange(n_walks, N), i), parents, replace=False):
                delay, fast = rng.integers(1, 5), rng.random() < 0.8 and order[j] < order[i]
                lag = 0 if fast and "same_step" in traits else delay if "delays" in traits else 1
                weights[lag, i, j] = rng.uniform(0.2, 0.45) * rng.choice([-1, 1])
        depth = 4 if "delays" in traits else 1
        companion = np.eye(depth * N, k=-N)
        companion[:N] = np.linalg.solve(np.eye(N) - weights[0], np.hstack(weights[1 : depth + 1]))
        if np.abs(np.linalg.eigvals(companion)).max() <= 0.95:
            weights[1, range(n_walks), range(n_walks)] = 1
            return weights


def _stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def _persistent(rng: np.random.Generator, rho: float, n: int) -> Array:
    """An AR(1) with variance 1."""
    v = rng.standard_normal(n)
    for k in range(1, n):
        v[k] = rho * v[k - 1] + np.sqrt(1 - rho**2) * v[k]
    return v


def _states(seed: int, traits: Collection[str], weights: Array, K: int) -> Array:
    rng, N = _stream(seed, "shocks"), weights.shape[1]
    shape = (n := _BURN_IN + K, N)
    if "student" in traits:
        shocks = rng.standard_t(2.5, shape)
    elif "same_step" in traits:
        shocks = rng.laplace(0, np.sqrt(0.5), shape)
    else:
        shocks = rng.standard_normal(shape)
    if "crashes" in traits:
        shocks[_stream(seed, "crashes").random(n) < 0.01] = -8
    if "volatility" in traits:
        shocks *= np.exp(0.9 * _persistent(_stream(seed, "volatility"), 0.98, n))[:, None]
    if "hidden" in traits:
        rng = _stream(seed, "hidden")
        loadings = rng.uniform(0.6, 1.2, N) * rng.choice([-1, 1], N)
        shocks += np.outer(_persistent(rng, 0.9, n), loadings * (rng.permutation(N) < 0.75 * N))
    spread = np.linalg.inv(np.eye(N) - weights[0])
    depth = int(np.flatnonzero(weights.any((1, 2))).max())
    past = spread @ np.hstack(weights[depth:0:-1])
    x = shocks @ spread.T
    for k in range(depth, n):
        x[k] += past @ x[k - depth : k].ravel()
    return x[_BURN_IN:]


def _measured(seed: int, traits: Collection[str], y: Array, n_runs: int) -> Array:
    (K, N), sd, time = y.shape, y.std(0), np.arange(len(y))[:, None]
    z = y / sd
    for name in (name for name in TRAITS if name in traits):
        rng = _stream(seed, name)
        signs = rng.choice([-1, 1], N)
        if name in _CALENDARS or name == "cycle":
            angle = (
                2 * np.pi * time / (_CALENDARS[name][1] if name != "cycle" else rng.uniform(9, 60))
            )
            phases = rng.uniform(0, 2 * np.pi, (2, N))
            wave = np.cos(angle + phases[0]) + 0.5 * np.cos(2 * angle + phases[1])
            z = z + 1.5 * wave / wave.std(0)
        elif name == "trend":
            z = z + 6 * signs * (time / K - 0.5)
        elif name == "drift":
            z = z + 0.12 * rng.standard_normal((K, N)).cumsum(0)
        elif name == "shift":
            z = z + 3 * signs * ((time >= rng.uniform(0.25, 0.75) * K) - 0.5)
        elif name == "run_levels":
            z = z + np.repeat(rng.normal(0, 1.5, (n_runs, N)), _RUN, axis=0)
    if "counts" in traits:
        y = _stream(seed, "counts").poisson(np.exp(1.5 + z)).astype(float)
    else:
        y = np.exp(1.2 * z) if "skewed" in traits else z * sd
    if "outliers" in traits:
        rng = _stream(seed, "outliers")
        positive = "counts" in traits or "skewed" in traits
        sizes = rng.uniform(6, 15, y.shape) * (y.std(0) if positive else sd)
        sizes = np.round(sizes) if "counts" in traits else sizes
        y = y + (rng.random(y.shape) < 0.01) * sizes * (positive or rng.choice([-1, 1], y.shape))
    if "gaps" in traits:
        y = np.where(_stream(seed, "gaps").random(y.shape) < 0.1, np.nan, y)
    return y
