"""Deblurring a photograph when the blur is uncertain, without forming a matrix.

    python examples/deblurring.py

The blur K is only an estimate, so this is total least squares: minimise
|Kx - b|^2 / (1 + |x|^2) over images x whose gradient is limited. Each quadratic is given by an
operator that only multiplies, so memory grows with the number of pixels and not with its square.
"""

import numpy as np
import pylops
from reporting import PLOTS, panels, save, show
from sklearn.datasets import load_sample_image

from fracmodel import Minimize, Problem, Quadratic, ratio


def blur(size, width):
    """A Gaussian blur of a square image, `width` pixels in standard deviation."""
    taps = np.exp(-0.5 * (np.arange(-5, 6) / width) ** 2)
    down, across = (
        pylops.signalprocessing.Convolve1D((size, size), taps / taps.sum(), offset=5, axis=axis)
        for axis in (0, 1)
    )
    return down @ across


def photograph(size):
    """The middle of a flower in grey, about its mean brightness."""
    grey = load_sample_image("flower.jpg").mean(axis=2) / 255
    top, left = 215 - size // 2, 305 - size // 2
    grey = grey[top : top + size, left : left + size]
    return (grey - grey.mean()).ravel()


def main(size=128, folder=PLOTS):
    truth = photograph(size)
    b = blur(size, 1.5) @ truth + np.random.default_rng(0).normal(0, 0.002, truth.size)
    K = blur(size, 1.4)  # what we believe the blur to be
    D = pylops.Gradient((size, size), kind="forward")
    radius = 2 * np.linalg.norm(D @ b)  # allow edges this much stronger than those observed

    misfit = Quadratic(K.T @ K, -2 * (K.T @ b), b @ b)
    length = Quadratic(pylops.Identity(b.size))
    roughness = Quadratic(D.T @ D)
    problem = Problem(Minimize(ratio(misfit, 1 + length)), [roughness <= radius**2])
    problem.solve()
    show(f"{b.size} pixels", problem.result)

    figure, axes = panels(3, height=3.3)
    images = {"original": truth, "observed": b, "restored": problem.result.x}
    for ax, (name, image) in zip(axes, images.items(), strict=True):
        if image is not truth:
            name += f", error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.0%}"
            print(f"  {name}")
        ax.imshow(image.reshape(size, size), cmap="gray", vmin=truth.min(), vmax=truth.max())
        ax.set(title=name, xlabel="pixel")
    axes[0].set_ylabel("pixel")
    save(figure, folder, "deblurring")
    return problem, images


if __name__ == "__main__":
    main()
