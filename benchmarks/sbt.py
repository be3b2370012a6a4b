"""The two transforms, as in Table 1 of the 2010 paper: orders 0 to 14 of one function on 2048 points.

python benchmarks/sbt.py
"""

import numpy as np
from common import timed
from scipy.special import spherical_jn

from aiida_liberi.steps import LinearTransform, LogTransform

POINTS, ORDERS = 2048, range(15)
PAPER = {"log": (6.8, 9.6), "linear": (3.4, 22.8)}  # ms, on a 2.67 GHz Core i7


def orbital(r):
    return r**2 * np.exp(-(r**2))


def error(mesh):
    """The largest one below k = 20, against a Gauss rule."""
    x, weights = np.polynomial.legendre.leggauss(200)
    r, chosen = 4 * (1 + x), np.flatnonzero(mesh.k < 20)[::7]
    exact = [spherical_jn(l, np.outer(mesh.k[chosen], r)) @ (4 * weights * r**2 * orbital(r)) for l in ORDERS]
    return np.abs(mesh.series(orbital(mesh.r), ORDERS)[:, chosen] - exact).max()


def milliseconds(mesh):
    """As one series, and one order at a time."""
    f = orbital(mesh.r)
    calls = (lambda: mesh.series(f, ORDERS), lambda: [mesh.forward(f, l) for l in ORDERS])
    return [1e3 * timed(call, repeats=30)[1] for call in calls]


def main():
    print("CPU ms    A: series  B: one by one  B / A  paper A  paper B   error")
    for name, mesh in (("log", LogTransform(POINTS, 1e-6, 20.0)), ("linear", LinearTransform(POINTS, 20.0))):
        (a, b), paper = milliseconds(mesh), PAPER[name]
        print(f"{name:8}{a:11.2f}{b:15.2f}{b / a:7.1f}{paper[0]:9.1f}{paper[1]:9.1f}{error(mesh):8.0e}")


if __name__ == "__main__":
    main()
