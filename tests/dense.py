"""The methods and priors in plain dense NumPy, from their definitions. Nothing here uses distflex.

There are no projected matrices: each iterate is a least-squares solve over an explicit basis.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gamma, kv


def distance(x, y):
    return np.linalg.norm(np.ravel(x) - np.ravel(y)) / np.linalg.norm(y)


def sparse_problem(m, n, seed=0, noise=0.02, decay=0.0):
    """A, b, the truth and σ. A square A is near the identity, as GMRES needs."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) / np.sqrt(m)
    A = np.eye(n) + 0.5 * A if m == n else A
    if decay:
        left, s, right = np.linalg.svd(A, full_matrices=False)
        A = left * np.geomspace(1, 10.0**-decay, len(s)) @ right
    x = np.zeros(n)
    count = max(1, n // 8)
    x[rng.choice(n, count, replace=False)] = rng.uniform(1, 3, count) * rng.choice([-1, 1], count)
    sigma = noise * np.linalg.norm(A @ x) / np.sqrt(m)
    return A, A @ x + sigma * rng.standard_normal(m), x, sigma


def blurred_signal(size, width, noise, x=None):
    """The same for a Gaussian blur, by default of a bump with a step on it."""
    t = np.arange(size)
    A = np.exp(-0.5 * ((t - t[:, None]) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    x = np.sin(np.pi * t / size) ** 2 + (abs(t / size - 0.6) < 0.1) if x is None else x
    sigma = noise * np.linalg.norm(A @ x) / np.sqrt(size)
    errors = np.random.default_rng(size).standard_normal(size)
    return A, A @ x + sigma * errors / np.sqrt(np.mean(errors**2)), x, sigma


def penalty(x, tau, p=1.0, groups=None, l1=0.0, l2=0.0):
    """Its value, and W². `groups` is a list of index arrays."""
    value, weights = l2 * x @ x / 2, np.full(len(x), l2)
    for members in [[j] for j in range(len(x))] if groups is None else groups:
        size = x[members] @ x[members] + tau**2
        value += size ** (p / 2) / p
        weights[members] += size ** (p / 2 - 1)
    return value + l1 * np.hypot(x, tau).sum(), weights + l1 / np.hypot(x, tau)


def orthonormal(v, basis, metric=None):
    metric = np.eye(len(v)) if metric is None else metric
    for _ in range(2):
        for q in basis:
            v = v - q * (q @ metric @ v)
    return v / np.sqrt(v @ metric @ v)


def damped(K, d, L, e, lam):
    """argmin ‖Ky − d‖² + λ‖Ly − e‖²."""
    stacked = np.vstack([K, np.sqrt(lam) * L])
    scale = np.linalg.norm(stacked, axis=0)
    return np.linalg.lstsq(stacked / scale, np.r_[d, np.sqrt(lam) * e], rcond=None)[0] / scale


def krylov(
    name, A, b, iterations, lam=0.0, tau=1.0, cycle=None, Q=None, bases=None, plain=0, **terms
):
    """The iterates of any published method but hybrid-sd, told apart by its name alone.

    After a restart, IR and CIR build their space "from the system matrix and the residual", and
    CIR adds x to it "without keeping orthogonality to the image of the added vector" (§4.2).
    The first `plain` iterations take the newest u instead, as format 1's stored run of CIR did.
    """
    n = A.shape[1]
    family = name.split("-")[0]
    reweighted = family in ("irw", "ir", "cir", "irn")
    flexible = reweighted or "fls" in name or "fgmres" in name
    power = terms.pop("power", 2 if reweighted and "gmres" not in name else 1)
    Q = np.eye(n) if Q is None else Q
    x = x0 = np.zeros(n)
    w2, U, V, Z, iterates = np.ones(n), [b / np.linalg.norm(b)], [], [], []
    for now, smoothing in zip(*np.broadcast_arrays(np.full(iterations, lam), tau), strict=True):
        opens = family == "cir" and not V and len(iterates) >= plain
        u = orthonormal(b - A @ x, []) if opens else U[-1]
        V.append(u if "gmres" in name else orthonormal(A.T @ u, V, Q))
        Z.append(V[-1] / w2 ** (power / 2) if flexible else Q @ V[-1])
        U.append(orthonormal(A @ Z[-1], U))
        basis = np.array(Z).T
        K, d = A @ basis, b - A @ x0
        if "lsmr" in name:
            K, d = (np.linalg.cholesky(Q).T @ A.T @ thing for thing in (K, d))
        L, e = np.eye(len(Z)), np.zeros(len(Z))
        if reweighted:
            L, e = np.sqrt(w2)[:, None] * basis, -np.sqrt(w2) * x0
        elif name.endswith("-r"):
            L, e = basis, np.zeros(n)
        elif not flexible:
            L, e = np.linalg.solve(np.linalg.cholesky(Q), basis), np.zeros(n)
        if bases is not None:
            bases.update(K=K, d=d, L=L, e=e, Z=basis, x0=x0)
        x = x0 + basis @ damped(K, d, L, e, now)
        full = family in ("ir", "cir", "irn") and len(Z) == cycle
        inner = family == "irn" and not full and len(iterates) >= cycle
        iterates.append(iterates[-1] if inner else x)
        if flexible and (family != "irn" or full):
            w2 = penalty(x, smoothing, **terms)[1]
        if full:
            V, Z = [], [x] if family == "cir" else []
            x0 = x if family == "ir" else x0
            U = [orthonormal(A @ x, [])] if family == "cir" else []
            U.append(orthonormal(b if family == "irn" else b - A @ x, U))
    return iterates


def decomposed(A, b, Q, iterations, alpha, lam, tau, gain=1.0, **terms):
    """The smooth and sparse parts from hybrid-sd. `gain` multiplies the sparse columns."""
    w2, U, V, Z = np.ones(len(Q)), [b / np.linalg.norm(b)], [], []
    for smoothing, factor in zip(np.full(iterations, tau), np.full(iterations, gain), strict=True):
        V.append(orthonormal(A.T @ U[-1], V, Q))
        Z.append(factor * V[-1] / np.sqrt(w2))
        U.append(orthonormal(A @ (Q @ V[-1] + Z[-1]), U))
        smooth, sparse = Q @ np.array(V).T, np.array(Z).T
        L = np.vstack([np.sqrt(alpha) * np.eye(len(Z)), np.sqrt(lam) * sparse])
        y = damped(A @ (smooth + sparse), b, L, np.zeros(len(L)), 1.0)
        w2 = penalty(sparse @ y, smoothing, **terms)[1]
    return smooth @ y, sparse @ y


def lasso(A, b, lam, groups=None, iterations=5000):
    """The (group) lasso by restarted FISTA; `groups` gives each entry's label."""
    groups = np.arange(A.shape[1]) if groups is None else groups
    gram, pull, step = A.T @ A, A.T @ b, 1 / np.linalg.norm(A, 2) ** 2
    x = y = np.zeros(A.shape[1])
    t = 1.0
    for _ in range(iterations):
        u = y + step * (pull - gram @ y)
        new = (
            u
            * np.maximum(0, 1 - step * lam / (np.sqrt(np.bincount(groups, u * u)) + 1e-300))[groups]
        )
        t = 1.0 if (y - new) @ (new - x) > 0 else t
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        x, y, t = new, new + (t - 1) / following * (new - x), following
    return x


def lasso_objective(A, b, lam, x, groups=None):
    norms = np.abs(x) if groups is None else np.sqrt(np.bincount(groups, x * x))
    return np.sum((A @ x - b) ** 2) / 2 + lam * norms.sum()


def correlation(h, kernel, nu=1.5):
    """Of distance over range."""
    if kernel == "spherical":
        return (1 - 1.5 * h + 0.5 * h**3) * (h < 1)
    if kernel == "exponential":
        return np.exp(-h)
    t = np.sqrt(2 * nu) * np.where(h > 0, h, 1)
    return np.where(h > 0, 2 ** (1 - nu) / gamma(nu) * t**nu * kv(nu, t), 1)


def in_space(cells, kernel, range_km, **shape):
    lat, lon = np.radians(cells).T[:2]
    haversine = np.sin((lat - lat[:, None]) / 2) ** 2
    haversine += np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    return correlation(2 * 6371 * np.arcsin(np.sqrt(haversine)) / range_km, kernel, **shape)


def in_time(steps, step_hours, kernel, range_days, same_hour=False, **shape):
    hours = step_hours * np.abs(np.arange(steps) - np.arange(steps)[:, None])
    return correlation(hours / 24 / range_days, kernel, **shape) * (
        hours % 24 == 0 if same_hour else 1
    )


def posterior(A, b, sigma, Q, mean=0.0):
    """Its mean and covariance."""
    mean = mean + np.zeros(len(Q))
    gain = Q @ A.T @ np.linalg.inv(A @ Q @ A.T + np.diag(sigma**2 + 0 * b))
    return mean + gain @ (b - A @ mean), Q - gain @ A @ Q


class Fluxes:
    """A small space-time problem with a lasting source."""

    def __init__(self, cells=14, steps=6, observations=40, seed=0):
        rng = np.random.default_rng(seed)
        self.cells = rng.uniform([40, -100], [46, -92], (cells, 2))
        # Some cells are seen far more than others, so that balanced shares are uneven.
        seen = rng.random((observations, steps, cells)) < np.linspace(0.9, 0.15, cells)
        self.A = (seen * rng.random(seen.shape)).reshape(observations, -1)
        self.space = {"kernel": "spherical", "range_km": 450.0}
        self.time = {"kernel": "exponential", "range_days": 1.5}
        self.Q = 4 * np.kron(in_time(steps, 12, **self.time), in_space(self.cells, **self.space))
        self.labels = np.tile(np.arange(cells), steps)
        self.groups = [np.flatnonzero(self.labels == cell) for cell in range(cells)]
        self.truth = np.linalg.cholesky(self.Q) @ rng.standard_normal(len(self.Q))
        self.truth[self.groups[1]] += 15
        self.sigma = 0.7
        self.b = self.A @ self.truth + self.sigma * rng.standard_normal(observations)
        self.smooth = {"sigma": 2.0, "space": self.space, "time": self.time}
        self.given = {"sigma": self.sigma, "grid": {"cells": self.cells, "step_hours": 12}}


def membership(groups, n):
    """A sparse matrix with a row for each group."""
    return csr_array(np.array([np.isin(np.arange(n), members) for members in groups], float))
