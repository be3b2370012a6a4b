"""Print Tables II, IV and V of Toyoda and Ozaki, J. Chem. Phys. 130, 124114 (2009), beside our values.

    python workflows/paper_tables.py [H5.0.pao]

Table V needs the hydrogen file of the LIBERI distribution, and is left out without it. Its carbon columns
need a file that is not available. No AiiDA profile is used.
"""

import sys
import warnings
from math import sqrt

import aiida_liberi as liberi
from aiida_liberi import Orbital, Shell

# The paper's own method and settings. Its tables follow the sum to each lmax_gl.
PAPER = {"route": "alpha", "centers": "C2", "lmax": 15, "ngrid": 1024, "ngl": 60, "quadrature": "plain"}
LMAX_GL = 6

SQUARE = [(0.5, 0.5, 0), (0.5, -0.5, 0), (-0.5, 0.5, 0), (-0.5, -0.5, 0)]
HYDROGENS = {
    "1": (0, 0, -2),
    "2": (4 * sqrt(2) / 3, 0, 2 / 3),
    "3": (-2 * sqrt(2) / 3, 2 * sqrt(6) / 3, 2 / 3),
    "4": (-2 * sqrt(2) / 3, -2 * sqrt(6) / 3, 2 / 3),
}

# For each integral, as printed: the last row of its convergence table, and the comparison value.
TABLE_II = {"ss|ss": (0.007608, 0.007608), "ps|sp": (0.002512, 0.002512), "dd|dd": (-0.001965, -0.001966)}
TABLE_IV = {
    "12|34": (0.030681, 0.030683),
    "12|13": (0.035694, 0.035694),
    "11|23": (0.095703, 0.095706),
    "c1|34": (0.012741, 0.012741),
    "c1|c2": (0.011188, 0.011195),
    "cc|12": (0.166531, 0.166536),
    "c1|x2": (0.019811, 0.019809),
    "c1|z2": (0.005887, 0.005885),
}
TABLE_V = {"12|34": (0.030627, 0.030630), "12|13": (0.035860, 0.035862), "11|23": (0.095313, 0.095318)}


def gaussians(name: str) -> list[Orbital]:
    """The orbitals of Table I, without its misprints: they are Gaussians, and the d have m = -2, -1, 1, 2."""
    exponent, harmonics = {
        "ss|ss": (1.0, [(0, 0)] * 4),
        "ps|sp": (1.0, [(1, -1), (0, 0), (0, 0), (1, 1)]),
        "dd|dd": (0.5, [(2, -2), (2, -1), (2, 1), (2, 2)]),
    }[name]
    return [
        Orbital(Shell.gaussian(l, exponent, normalize=False), m, corner)
        for (l, m), corner in zip(harmonics, SQUARE, strict=True)
    ]


def methane(name: str, hydrogen: Shell) -> list[Orbital]:
    """The orbitals of Table III, in real harmonics. Its z is 2p_z."""
    orbitals = {label: Orbital(hydrogen, 0, position) for label, position in HYDROGENS.items()}
    orbitals["c"] = Orbital(Shell.slater(1, 0, 5.7), 0, (0, 0, 0))
    orbitals["x"] = Orbital(Shell.slater(2, 1, 1.625), 1, (0, 0, 0))
    orbitals["z"] = Orbital(Shell.slater(2, 1, 1.625), 0, (0, 0, 0))
    return [orbitals[label] for label in name.replace("|", "")]


def as_in_the_paper(orbitals: list[Orbital], harmonics: str, sbt: str) -> float:
    """The integral by the paper's method. Its cut-offs are given, so a missed tolerance is no news."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", liberi.AccuracyWarning)
        settings = {**PAPER, "lmax_gl": LMAX_GL, "sbt": sbt}
        return liberi.integral(*orbitals, harmonics=harmonics, tolerance=1e-6, settings=settings).value.real


def print_table(title: str, printed: dict, orbitals: dict[str, list[Orbital]], harmonics: str) -> None:
    """One line for each integral."""
    print(f"\n{title}")
    print(f"{'':8}{f'------- lmax_gl = {LMAX_GL} -------':>36}{'------ converged ------':>28}")
    print(f"{'':8}{'paper':>12}{'linear':>12}{'log':>12}{'paper':>13}{'ours':>15}")
    for name, (truncated, converged) in printed.items():
        linear, log = (as_in_the_paper(orbitals[name], harmonics, sbt) for sbt in ("linear", "log"))
        ours = liberi.integral(*orbitals[name], harmonics=harmonics, tolerance=1e-8).value.real
        print(f"({name}) {truncated:12.6f}{linear:12.6f}{log:12.6f}{converged:13.6f}{ours:15.8f}")


def main(arguments: list[str]) -> None:
    """Print the tables, in hartree."""
    confined = liberi.load_basis(arguments[0], select="s1").shells[0] if arguments else None
    print_table("Table II: Gaussians", TABLE_II, {name: gaussians(name) for name in TABLE_II}, "complex")
    slater = {name: methane(name, Shell.slater(1, 0, 1.0)) for name in TABLE_IV}
    print_table("Table IV: methane, Slater functions", TABLE_IV, slater, "real")
    if confined is None:
        print("\nTable V needs the path of LIBERI's H5.0.pao as an argument.")
    else:
        pseudo = {name: methane(name, confined) for name in TABLE_V}
        print_table("Table V: methane, pseudo-atomic orbitals", TABLE_V, pseudo, "real")


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except liberi.LiberiError as error:
        sys.exit(f"Error: {error}")
