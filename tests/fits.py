"""Problems that are not Gaussian, with dense solvers for them. Nothing here uses distflex."""

import numpy as np
from scipy import optimize

from tests import dense


class Hourly:
    """Positive fluxes, seen by one tower in each of some hours."""

    def __init__(self, observations=40, seed=0, spread=2.0, noise=0.1, range_hours=None):
        case = dense.Fluxes(observations=observations, seed=seed)
        rng = np.random.default_rng(seed)
        self.A = case.A
        self.correlation = case.Q / 4
        self.kernels = {"space": case.space, "time": case.time}
        self.grid = case.given["grid"]
        self.mean = rng.lognormal(0, 0.7, len(case.Q))
        draw = np.linalg.cholesky(self.correlation) @ rng.standard_normal(len(case.Q))
        self.truth = self.mean * spread**draw
        self.sigma = noise * np.std(self.A @ self.truth)

        hours = np.arange(observations)
        self.R = self.sigma**2 * np.eye(observations)
        self.data = {}
        if range_hours:
            self.R = self.sigma**2 * np.exp(-np.abs(hours - hours[:, None]) / range_hours)
            self.data = {
                "times": np.datetime64("2020-01-01T00") + hours,
                "correlation": {"kernel": "exponential", "range_hours": range_hours},
            }
        errors = np.linalg.cholesky(self.R) @ rng.standard_normal(observations)
        self.b = self.A @ self.truth + errors

    def arguments(self, **size):
        """Those of `solve`, for a prior of this size."""
        smooth = {"mean": self.mean, **self.kernels, **size}
        return {"A": self.A, "b": self.b, "sigma": self.sigma, "grid": self.grid, "smooth": smooth}

    def gaussian_answer(self, relative_sigma, kept):
        """The posterior mean and sd, from the observations that are kept."""
        mean, covariance = self.gaussian_posterior(relative_sigma, kept)
        return mean, np.sqrt(covariance.diagonal())

    def gaussian_posterior(self, relative_sigma, kept):
        sd = relative_sigma * self.mean
        Q = sd[:, None] * self.correlation * sd
        A = self.A[kept]
        gain = Q @ A.T @ np.linalg.inv(A @ Q @ A.T + self.R[np.ix_(kept, kept)])
        mean = self.mean + gain @ (self.b[kept] - A @ self.mean)
        return mean, Q - gain @ A @ Q

    def lognormal_answer(self, spread, added_sd=0.0, kept=slice(None)):
        """The lognormal part, an added white Gaussian one, and the linearised sd of their sum."""
        size = len(self.mean)
        root = np.log(spread) * np.linalg.cholesky(self.correlation)
        whiten = np.linalg.inv(np.linalg.cholesky(self.R[kept][:, kept]))
        A = whiten @ self.A[kept]
        b = whiten @ self.b[kept]

        def parts(u):
            return self.mean * np.exp(root @ u[:size]), added_sd * u[size:]

        def slopes(u):
            return np.hstack([parts(u)[0][:, None] * root, added_sd * np.eye(size)])

        found = optimize.least_squares(
            lambda u: np.r_[A @ sum(parts(u)) - b, u],
            np.zeros(2 * size),
            lambda u: np.vstack([A @ slopes(u), np.eye(2 * size)]),
            ftol=1e-13,
        )
        covariance = slopes(found.x) @ np.linalg.inv(found.jac.T @ found.jac) @ slopes(found.x).T
        return *parts(found.x), np.sqrt(covariance.diagonal())


def counts_objective(A, counts, background, x):
    means = A @ x + background
    return np.sum(means - counts * np.log(means))


def counts_minimiser(A, counts, background, penalty):
    """Over x ≥ 0. `penalty` returns a value and a gradient."""

    def objective(x):
        value, gradient = penalty(x)
        of_counts = A.T @ (1 - counts / (A @ x + background))
        return counts_objective(A, counts, background, x) + value, of_counts + gradient

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 3000}
    size = A.shape[1]
    bounds = [(0, None)] * size
    return optimize.minimize(objective, np.ones(size), jac=True, bounds=bounds, options=options).x


def best_richardson_lucy(A, counts, truth, iterations=300):
    """The least error of any of its iterates."""
    x = np.full(len(truth), counts.mean())
    sensitivity = A.T @ np.ones(len(counts))
    errors = []
    for _ in range(iterations):
        x = x * (A.T @ (counts / np.maximum(A @ x, 1e-30))) / sensitivity
        errors.append(dense.distance(x, truth))
    return min(errors)
