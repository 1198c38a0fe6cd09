"""Test problems too large for dense matrices: a sparse one on a grid, and a deblurring."""

from functools import reduce

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fracmodel import Quadratic


def laplacian(side, free_edges=False, dimensions=2):
    """The Laplacian of a square or cubic grid; singular if its edges are free."""
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    line = (
        D.T @ D
        if free_edges
        else sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    )
    return sp.csr_array(reduce(sp.kronsum, dimensions * [line]))


def on_a_grid(side, seed=0, dimensions=2):
    """An indefinite numerator, a positive denominator and an ellipsoid, all coupled on the grid."""
    rng, n = np.random.default_rng(seed), side**dimensions
    L = laplacian(side, dimensions=dimensions)
    identity = sp.eye_array(n)
    top = Quadratic(L + sp.diags_array(rng.uniform(-4, 1, n)), rng.standard_normal(n), 1)
    bottom = Quadratic(L / 4 + sp.diags_array(rng.uniform(0.5, 1.5, n)), None, n)
    return top, bottom, Quadratic(L + identity, rng.standard_normal(n), -n)


class Blur(LinearOperator):
    """A'A for a periodic Gaussian blur A. It counts its products."""

    def __init__(self, side, width=2.0):
        super().__init__(float, (side * side, side * side))
        rows, columns = scipy.fft.fftfreq(side)[:, None], scipy.fft.rfftfreq(side)
        self.response = np.exp(-2 * (np.pi * width) ** 2 * (rows**2 + columns**2))
        self.side, self.products = side, 0

    def filter(self, v, power):
        spectrum = scipy.fft.rfft2(v.reshape(self.side, self.side))
        return scipy.fft.irfft2(spectrum * self.response**power, (self.side, self.side)).ravel()

    def _matvec(self, v):
        self.products += 1
        return self.filter(v, 2)

    def _adjoint(self):
        return self


def deblurring(side, seed=0):
    """Regularised total least squares: |Ax - b|^2 / (1 + |x|^2), with a limit on roughness."""
    rng, n, blur = np.random.default_rng(seed), side * side, Blur(side)
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
    image = (1.0 * (u**2 + v**2 < 0.4) - 0.6 * (abs(u - 0.1) + abs(v) < 0.3)).ravel()
    b = blur.filter(image, 1) + 0.01 * rng.standard_normal(n)
    L = laplacian(side, free_edges=True)
    misfit = Quadratic(blur, -2 * blur.filter(b, 1), b @ b)
    roughness = Quadratic(L, None, -0.5 * image @ (L @ image))
    return misfit, Quadratic(sp.eye_array(n), None, 1), roughness, blur
