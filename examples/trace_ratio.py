"""Trace-ratio discriminant analysis: the plane that best separates three cultivars of wine.

    python examples/trace_ratio.py

Over orthonormal directions V, the scatter between classes is tr(V'BV) and that within them is
tr(V'WV). The usual shortcut takes the leading eigenvectors of B against W, which maximise another
function. Principal components, a plain trace, ignore the classes.
"""

import cvxpy as cp
import numpy as np
import scipy.linalg
from reporting import PLOTS, panels, save, show
from sklearn.datasets import load_wine

from fracmodel import Maximize, Problem


def scatters():
    """The standardised features, their labels, and the scatter between and within the classes."""
    X, labels = load_wine(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    means = np.array([X[labels == k].mean(axis=0) for k in range(3)])[labels]
    return X, labels, means.T @ means, (X - means).T @ (X - means)


def main(folder=PLOTS):
    X, labels, between, within = scatters()
    V = cp.Variable((X.shape[1], 2))
    orthonormal = [np.eye(2) == V.T @ V]
    separation = cp.trace(V.T @ between @ V) / cp.trace(V.T @ within @ V)
    principal = Problem(Maximize(cp.sum_squares(X @ V)), orthonormal)
    best = Problem(Maximize(separation), orthonormal)
    principal.solve()
    best.solve()
    show("principal components", principal.result)
    show("trace ratio", best.result)

    planes = {
        "Principal components": principal.result.values[V],
        "Leading eigenvectors": np.linalg.qr(scipy.linalg.eigh(between, within)[1][:, :-3:-1])[0],
        "Greatest trace ratio": best.result.values[V],
    }
    figure, axes = panels(3, width=10.5)
    for ax, (name, plane) in zip(axes, planes.items(), strict=True):
        V.value = plane
        for k, marker in enumerate("os^"):
            ax.scatter(*(X[labels == k] @ plane).T, s=14, marker=marker, label=f"cultivar {k + 1}")
        ax.set(title=f"{name}: {separation.value:.2f}", xlabel="first direction")
    axes[0].set_ylabel("second direction")
    figure.suptitle("Scatter between classes over scatter within them")
    figure.legend(handles=axes[0].collections, loc="outside right center")
    save(figure, folder, "trace_ratio")
    return principal.result, best.result


if __name__ == "__main__":
    main()
