"""Fisher's discriminant: the direction that best separates three cultivars of wine.

    python examples/discriminant.py

Along a direction w, the variance between classes is w'Bw and that within them is w'Ww. Fisher
maximises their ratio. The second direction does the same under one linear equality.
"""

import cvxpy as cp
import numpy as np
from reporting import PLOTS, panels, save, show
from sklearn.datasets import load_wine

from fracmodel import Maximize, Problem, ratio


def main(folder=PLOTS):
    X, labels = load_wine(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    means = np.array([X[labels == k].mean(axis=0) for k in range(3)])[labels]

    w = cp.Variable(X.shape[1])
    separation = ratio(cp.sum_squares(means @ w), cp.sum_squares((X - means) @ w))
    unit = cp.sum_squares(w) == 1
    first = Problem(Maximize(separation), [unit])
    first.solve()
    scores = X @ w.value
    second = Problem(Maximize(separation), [unit, scores @ X @ w == 0])  # uncorrelated scores
    second.solve()
    show("first direction", first.result)
    show("second direction", second.result)

    figure, axes = panels(2)
    views = {
        "principal component": np.linalg.svd(X, full_matrices=False).Vh[:2],
        "discriminant": np.array([first.result.x, second.result.x]),
    }
    for ax, (name, directions) in zip(axes, views.items(), strict=True):
        for k, marker in enumerate("os^"):
            points = directions @ X[labels == k].T
            ax.scatter(*points, s=14, marker=marker, label=f"cultivar {k + 1}")
        ax.set(xlabel=f"first {name}", ylabel=f"second {name}")
    axes[0].set_title("Greatest variance: the classes touch")
    axes[1].set_title("Greatest ratio: the classes part")
    figure.legend(handles=axes[0].collections, loc="outside right center")
    save(figure, folder, "discriminant")
    return first.result, second.result


if __name__ == "__main__":
    main()
