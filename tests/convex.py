"""Convex sparse problems in dense code that shares nothing with the solver."""

import numpy as np
from scipy import sparse


def gradient_matrix(shape):
    """Forward differences along each axis, stacked, with a zero row at the border."""
    blocks = []
    for axis, n in enumerate(shape):
        step = sparse.diags([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], [0, 1], shape=(n, n))
        before, after = (
            sparse.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :])
        )
        blocks.append(sparse.kron(sparse.kron(before, step), after))
    return sparse.vstack(blocks, format="csr")


class Objective:
    """½‖Ax − b‖² + λ(Σ ‖(Kx)_g‖ + l1·‖x‖₁ + l2·‖x‖²/2), within the bounds."""

    def __init__(self, A, b, lam, K=None, labels=None, l1=0, l2=0, lower=-np.inf, upper=np.inf):
        self.A, self.b, self.lam, self.l1, self.l2 = A, b, lam, l1, l2
        self.K = sparse.eye(A.shape[1], format="csr") if K is None else sparse.csr_array(K)
        self.labels = np.arange(self.K.shape[0]) if labels is None else labels
        self.lower, self.upper = lower, upper

    @classmethod
    def total_variation(cls, A, b, lam, shape, **bounds):
        labels = np.tile(np.arange(A.shape[1]), len(shape))
        return cls(A, b, lam, gradient_matrix(shape), labels, **bounds)

    def __call__(self, x):
        x = np.ravel(x)
        penalty = self._norms(self.K @ x).sum() + self.l1 * np.abs(x).sum() + self.l2 * (x @ x) / 2
        return np.sum((self.A @ x - self.b) ** 2) / 2 + self.lam * penalty

    def minimiser(self, iterations=3000):
        """By the alternating direction method of multipliers, with exact linear solves."""
        A, K, n = self.A, self.K, self.A.shape[1]
        gram, shape = A.T @ A + self.lam * self.l2 * np.eye(n), (K.T @ K).toarray() + np.eye(n)
        rho, pull, KT = np.trace(gram) / n / 10, A.T @ self.b, K.T.tocsr()
        d, u, w, v = np.zeros(K.shape[0]), np.zeros(K.shape[0]), np.zeros(n), np.zeros(n)
        for count in range(iterations):
            if count in (50, 150):  # Balance the sizes of the variables and their multipliers.
                factor = np.clip(np.sqrt((u @ u + v @ v) / (d @ d + w @ w + 1e-300)), 0.1, 10)
                rho, u, v = rho * factor, u / factor, v / factor
            if count in (0, 50, 150):
                inverse = np.linalg.inv(gram + rho * shape)
            x = inverse @ (pull + rho * (KT @ (d - u) + w - v))
            u, v = u + K @ x, v + x
            norms = self._norms(u)[self.labels]
            d = u * np.maximum(norms - self.lam / rho, 0) / (norms + 1e-300)
            w = np.sign(v) * np.maximum(np.abs(v) - self.lam * self.l1 / rho, 0)
            w = np.clip(w, self.lower, self.upper)
            u, v = u - d, v - w
        return w

    def _norms(self, values):
        return np.sqrt(np.bincount(self.labels, values**2))


def lasso_gap(A, b, lam, x):
    """The textbook duality gap, relative to the objective."""
    r = b - A @ x
    dual = r * min(1, lam / np.abs(A.T @ r).max())
    return 1 - (dual @ b - dual @ dual / 2) / (r @ r / 2 + lam * np.abs(x).sum())


def gaussian_blur(shape, width):
    matrix = np.ones((1, 1))
    for n in shape:
        line = np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / width) ** 2)
        matrix = np.kron(matrix, line / line[n // 2].sum())
    return matrix


def points(size, count, rng):
    x = np.zeros(size)
    x[rng.choice(size, count, replace=False)] = rng.uniform(0.5, 2, count)
    return x


def blocks(shape, rng):
    """A piecewise constant object."""
    x = np.zeros(shape)
    for _ in range(3):
        starts = [rng.integers(0, max(1, n // 2)) for n in shape]
        x[tuple(slice(s, s + 1 + n // 3) for s, n in zip(starts, shape, strict=True))] += 1
    return x


def observe(A, x, level, rng):
    """Noisy data, and their σ."""
    exact = A @ np.ravel(x)
    sigma = level * float(np.sqrt(np.mean(exact**2)))
    return exact + sigma * rng.standard_normal(len(exact)), sigma
