"""What the examples share: printing a result with its proof, and saving a plot."""

from pathlib import Path

from matplotlib.figure import Figure

PLOTS = Path(__file__).resolve().parent / "plots"


def show(name, result):
    """Print the value and its bound, and check the proof again."""
    certificate = result.certificate
    proof = "none" if certificate is None else "verified" if certificate.verify() else "REJECTED"
    if certificate is not None and certificate.probabilistic:
        proof += f" (failure probability {certificate.failure_probability:.0e})"
    print(f"{name}: {result.status}, by {result.backend}")
    print(f"  value {result.value:.10g}, bound {result.bound:.10g}, proof {proof}")


def panels(columns, width=9.0, height=3.6):
    """A figure and its row of axes. It needs no display."""
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(1, columns)


def save(figure, folder, name):
    path = Path(folder) / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")
