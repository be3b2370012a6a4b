"""The part of `campaign.py` that draws molecules, chains, sheets and solids, for J, K and forces."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.build import bulk
from scipy.spatial.transform import Rotation

import aiida_liberi as liberi
from tests.densities import huckel_density
from tests.libcint import Twin

SOLIDS = {  # ASE's lattices, and the distance of neighbours for a lattice constant of 1
    "diamond": ("C", 0.433),
    "zincblende": ("CN", 0.433),
    "rocksalt": ("CN", 0.5),
    "cesiumchloride": ("CN", 0.866),
    "bcc": ("C", 0.866),
    "fcc": ("C", 0.707),
    "hcp": ("C", 1.0),
}


def ring(count, radius, height=0.0, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), np.full(count, height)])


def structure(random, directions):
    """The symbols, positions and cell of a symmetric structure with so many periodic directions."""
    bond, count = (
        random.uniform(3.6, 5.0) if directions == 3 else random.uniform(2.2, 3.6),
        random.integers(2, 7),
    )
    radius = bond / (2 * np.sin(np.pi / count))
    if directions == 3:
        name = str(random.choice(list(SOLIDS)))
        atoms = bulk(SOLIDS[name][0], name, a=bond / SOLIDS[name][1])
        return name, atoms.get_chemical_symbols(), atoms.positions, atoms.cell[:]
    if directions == 2:
        cell, height = (
            1.5 * bond * np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0]]),
            random.choice([0, 0.4 * bond]),
        )
        positions = [[0, 0, 0], cell.T @ [1 / 3, 2 / 3] + [0, 0, height]]
        return "honeycomb", ["C", str(random.choice(["C", "N"]))], np.array(positions), cell
    second = ring(count, radius * random.uniform(0.9, 1.6), 0.9 * bond, random.choice([0, 0.5]))
    if directions == 1:
        positions = np.vstack([ring(min(count, 3), bond / 1.7), ring(min(count, 3), bond / 1.7, bond, 0.5)])
        return "tube", ["C"] * len(positions), positions, np.array([[0, 0, 2 * bond]])
    return f"rings of {count}", ["C"] * count + ["N"] * count, np.vstack([ring(count, radius), second]), None


def draw_system(random, directions):
    """A system in a random orientation, shaken or not; its description; and its `Twin` if libcint can do it."""
    name, symbols, positions, cell = structure(random, directions)
    shake = 10 ** random.uniform(-9, -1) if random.random() < 0.4 else 0.0
    turn = Rotation.random(rng=random).as_matrix()
    positions = (positions + random.normal(0, shake, positions.shape) + random.normal(0, 3, 3)) @ turn
    cell, family = None if cell is None else cell @ turn, str(random.choice(["gaussians", "openmx", "gpaw"]))
    name += f", shaken by {shake:.0e}" * (shake > 0)
    if family == "gpaw" or (family == "openmx" and "LIBERI_TEST_DATA" not in os.environ):
        elements = dict(zip("CN", random.choice(["H", "C", "N", "O", "F"], 2).tolist(), strict=True))
        bases = {label: liberi.load_basis("gpaw:dzp", element=elements[label]) for label in elements}
        bases = {
            label: liberi.Basis(basis.shells[: 2 + (len(symbols) < 5)]) for label, basis in bases.items()
        }
    elif family == "openmx":
        select = str(random.choice(["s1p1", "s2p1", "s1p1d1"][: 3 if len(symbols) < 7 else 2]))
        folder = Path(os.environ["LIBERI_TEST_DATA"]) / "basis/openmx"
        bases = {
            label: liberi.load_basis(folder / f"{file}5.0.pao", select=select) for label, file in ("CC", "NO")
        }
    else:
        shells = {
            label: [[l, [random.uniform(0.2, 0.9), 1.0]] for l in range(random.integers(1, 4))]
            for label in "CN"
        }
        core = not directions and len(symbols) < 7 and random.random() < 0.5
        twin = Twin(symbols, positions, "6-31g" if core else shells, cell)
        return twin.system, f"{name} in {'6-31g' if core else family}", None if directions else twin
    return liberi.System(symbols, positions, bases, cell=cell), f"{name} in {family}", None


def draw_density(random, system, kmesh):
    """A density, and its description."""
    kind, filling = (
        str(random.choice(["plain", "noisy", "noisy", "magnetic", "random"])),
        random.uniform(0.2, 0.7),
    )
    if kind == "magnetic":
        shifts = 0.1 * (-1) ** np.arange(len(system.symbols))
        return np.array([huckel_density(system, kmesh, filling, sign * shifts) / 2 for sign in (1, -1)]), kind
    density = huckel_density(system, kmesh, filling)
    noise = random.normal(size=density.shape) + (1j * random.normal(size=density.shape) if kmesh else 0)
    noise = noise + noise.conj().swapaxes(-1, -2)
    if kind == "random":
        return 10 ** random.uniform(-2, 0.5) * noise, kind
    return density + (kind == "noisy") * 10 ** random.uniform(-7, -2) * noise, kind


def draw_kernel(random, omega, directions, function):
    """ω and the kernel, in place of erfc with this `omega`. A solid's K may take the truncated 1/r."""
    if directions == 3 and function is liberi.exchange and random.random() < 0.5:
        return None, "erfc"
    kernel = str(random.choice(["erfc", "erfc" if directions else "erf", "yukawa"])) if omega else "erfc"
    # Yukawa's kernel needs a larger ω for the same range.
    return (round(3 * omega, 3) if kernel == "yukawa" and directions else omega), kernel


@dataclass
class Case:
    """One call of `jk`, `exchange` or `jk_gradient`."""

    function: Callable
    system: liberi.System
    density: np.ndarray
    tolerance: float
    omega: float | None
    kernel: str
    kmesh: tuple | None
    symmetry: bool
    twin: Twin | None
    description: str

    @classmethod
    def of(cls, seed, forces=False):
        """The case of one seed. Its remainder by 4 is the number of periodic directions."""
        random, directions = np.random.default_rng([seed, forces]), seed % 4
        system, name, twin = draw_system(random, directions)
        kmesh = (
            random.integers(1, 5, 3).tolist() if random.random() < 0.3 else [int(random.integers(1, 6))] * 3
        )
        kmesh = (*kmesh[:directions], *[1] * (3 - directions)) if directions else None
        density, kind = draw_density(random, system, kmesh)
        tolerance = 10.0 ** -int(random.integers(3, 8 - max(directions, 1) + (not directions and not forces)))
        omega = round(float(np.exp(random.uniform(*np.log([0.2 if directions == 3 else 0.1, 1])))), 3)
        omega = omega if directions or random.random() < 0.4 else None
        function = liberi.jk_gradient if forces else liberi.exchange if random.random() < 0.5 else liberi.jk
        symmetry = bool(random.random() < 0.65)
        omega, kernel = draw_kernel(np.random.default_rng([seed, 3]), omega, directions, function)
        description = f"{function.__name__} of {name}, {kind} density, mesh {kmesh}, {kernel} ω={omega}"
        description += ", symmetry off" * (not symmetry)
        return cls(function, system, density, tolerance, omega, kernel, kmesh, symmetry, twin, description)

    def computed(self, tighter=1, **settings):
        """The result, the report, and whether there was a warning."""
        report, arguments = {}, (self.system, self.density, self.tolerance / tighter, self.omega, self.kmesh)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", liberi.AccuracyWarning)
            settings = {"symmetry": self.symmetry, "kernel": self.kernel, **settings}
            values = np.array(self.function(*arguments, workers=1, settings=settings, report=report))
        return values, report, any(warning.category is liberi.AccuracyWarning for warning in caught)

    def reference(self, blocks):
        """libcint's result, or ours at higher settings. `blocks` tells how large the case is."""
        if self.twin is None:
            # Other centres, so that the two share no expansion; and no symmetry, where that can be afforded.
            return self.computed(20, centers="C1", symmetry=not self.symmetry or blocks > 300)[0]
        if self.function is liberi.jk_gradient:
            several = self.density.reshape(-1, *self.density.shape[-2:])
            exact = np.array(
                [self.twin.gradients(each, self.omega, self.kernel) for each in several]
            ).swapaxes(0, 1)
            return exact if self.density.ndim == 3 else exact[:, 0]
        integrals = self.twin.integrals(omega=self.omega, kernel=self.kernel)
        exact = [np.einsum(f"ijkl,...{rule}", integrals, self.density) for rule in ("lk->...ij", "jk->...il")]
        return exact[1] if self.function is liberi.exchange else np.array(exact)


def contraction_trial(seed, forces=False):
    """Run the case of one seed. Returns its description, tolerance, error, error estimate, and whether it warned."""
    case = Case.of(seed, forces)
    values, report, warned = case.computed()
    error = np.abs(values - case.reference(report["blocks"])).max()
    return (
        f"{case.description}, {report['blocks']} blocks",
        case.tolerance,
        error,
        report["error_estimate"],
        warned,
    )
