"""Wireless and portfolio models, and their optima by methods that share nothing with ours."""

import cvxpy as cp
import numpy as np
import pytest

from fracmodel import Problem

GAIN, NOISE = 1e-6, 1e-13


def solved(objective, constraints=(), **options):
    """The optimal value, once its status and its certificate have been checked."""
    problem = Problem(objective, constraints)
    value = problem.solve(**options)
    assert problem.status == "optimal"
    assert problem.result.certificate.verify()
    assert problem.result.bound == pytest.approx(value, rel=2e-6, abs=1e-12)
    return value


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


class Downlink:
    """One beam for each user, who hears the others as interference."""

    def __init__(self, H, noise=NOISE):
        self.H, self.noise = H, noise
        users, antennas = H.shape
        self.W = cp.Variable((antennas, users), complex=not np.isrealobj(H))
        heard = cp.abs(H @ self.W) ** 2
        self.signal = cp.diag(heard)
        self.rest = cp.sum(cp.multiply(1 - np.eye(users), heard), axis=1) + noise
        self.sinr, self.power = self.signal / self.rest, cp.sum_squares(self.W)

    def uplink_powers(self, floor):
        """By uplink-downlink duality these add up to the least power; infinite if none will do."""
        H, q = self.H / np.sqrt(self.noise), np.zeros(len(self.H))
        for _ in range(5000):
            R = np.eye(H.shape[1]) + H.conj().T * q @ H
            heard = np.einsum("ki,ik->k", H, np.linalg.solve(R, H.conj().T)).real
            q, last = floor * (1 - q * heard) / heard, q
            if np.allclose(q, last, rtol=1e-12, atol=0):
                return q
        return np.full(q.size, np.inf)

    def fairest(self, power):
        """The largest common SINR, by the same duality with the powers scaled to the budget."""
        H, q = self.H / np.sqrt(self.noise), np.full(len(self.H), power / len(self.H))
        for _ in range(5000):
            R = np.eye(H.shape[1]) + H.conj().T * q @ H
            heard = np.einsum("ki,ik->k", H, np.linalg.solve(R, H.conj().T)).real
            sinr = q * heard / (1 - q * heard)
            if np.ptp(sinr) < 1e-10 * sinr.max():
                break
            q = q / np.sqrt(sinr)
            q *= power / q.sum()
        return sinr.min()


class Links:
    """Transmit powers, and the SINR of each link."""

    def __init__(self, seed, count):
        rng = np.random.default_rng(seed)
        self.direct = GAIN**2 * 100 * rng.uniform(0.5, 2, count)
        self.cross = GAIN**2 * 30 / count * rng.exponential(size=(count, count))
        np.fill_diagonal(self.cross, 0)
        self.p = cp.Variable(count, nonneg=True)
        self.sinr = cp.multiply(self.direct, self.p) / (self.cross @ self.p + NOISE)

    def fairest(self, cap):
        """One over the largest Perron root, over which link is at its cap."""
        F, v = self.cross / self.direct[:, None], NOISE / self.direct
        roots = (np.linalg.eigvals(F + np.outer(v, e) / cap) for e in np.eye(v.size))
        return 1 / max(abs(root).max() for root in roots)


class Market:
    def __init__(self, seed, count=6):
        rng = np.random.default_rng(seed)
        self.R = 1e-3 + rng.normal(0, 0.01, (120, count)) * rng.uniform(0.5, 2, count)
        self.S, self.w = np.cov(self.R.T), cp.Variable(count)
        self.gain, self.risk = self.R.mean(0) @ self.w, cp.sqrt(cp.quad_form(self.w, self.S))
        self.norm = cp.norm(np.linalg.cholesky(self.S).T @ self.w)
        self.budget = [cp.sum(self.w) == 1, self.w >= 0]


def by_cvxpy(objective, constraints):
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    return cp.Problem(objective, constraints).solve("CLARABEL", **tolerances)
