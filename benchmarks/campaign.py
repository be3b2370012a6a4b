"""Is the tolerance kept? Random systems against libcint, or against much higher settings.

    python benchmarks/campaign.py [COUNT [FIRST_SEED]] [--only integrals matrices forces]

Each seed gives one case of each kind: all integrals of a few atoms; J and K of a molecule or a crystal; and their
forces. Every tenth seed adds the integrals of a larger molecule. Every kernel takes part, and the real
orbital files do when LIBERI_TEST_DATA is set. The test suite runs a few small cases.
"""

import argparse
import os
import sys
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import aiida_liberi as liberi
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.campaign_contractions import contraction_trial
from tests.libcint import Twin

SELECTIONS = ["s2p2d1", "s2p1", "s1p1", "s3p2d1f1"]
ALL_ELECTRON = ["sto-3g", "6-31g", "def2-svp", "cc-pvdz"]
LIGHT = ["H", "He", "Li", "Be", "B", "C", "N", "O", "F", "Ne"]
HEAVY = ["Na", "Mg", "Al", "Si", "P", "S", "Cl", "Ar", "Ca", "Ti", "Cr", "Fe", "Cu", "Zn"]
KINDS = ["integrals", "matrices", "forces"]
MOST_FUNCTIONS = 50
MOLECULE_EVERY, MOLECULE_FUNCTIONS = 10, 70


@dataclass
class Outcome:
    seed: int
    description: str
    tolerance: float
    error: float
    estimate: float
    warned: bool
    moved: float = 0.0  # the change of the integrals under rotation, translation and reordering

    @property
    def silent_miss(self):
        return max(self.error, self.moved / 2) > self.tolerance and not self.warned


def positions_of(random, count):
    """Each atom lies 0.5 to 60 bohr from an earlier one, mostly at a bond's length, and sometimes along an axis."""
    positions = [np.zeros(3)]
    while len(positions) < count:
        low, high = (1.5, 6) if random.random() < 0.6 else (0.5, 60)
        direction = random.normal(size=3) if random.random() < 0.8 else np.eye(3)[2] * random.choice([-1, 1])
        step = np.exp(random.uniform(*np.log([low, high]))) * direction / np.linalg.norm(direction)
        new = positions[random.integers(len(positions))] + step
        if np.linalg.norm(positions - new, axis=1).min() >= 0.5:
            positions.append(new)
    return np.array(positions)


def gaussian_species(random, family):
    """An element and its basis, in PySCF's terms."""
    if family == "all-electron":
        return str(random.choice(HEAVY if random.random() < 0.4 else LIGHT)), str(random.choice(ALL_ELECTRON))
    if family == "diffuse":
        return str(random.choice(LIGHT)), str(random.choice(["aug-cc-pvdz", "6-31++g"]))
    shells = sorted(random.integers(0, 6, random.integers(1, 4)).tolist())
    return str(random.choice(LIGHT)), [[l, [float(np.exp(random.uniform(-2.5, 2.5))), 1.0]] for l in shells]


def table_species(random, family):
    """A name and a basis."""
    if family == "slater":
        zeta, n = random.uniform(0.8, 2.6), random.choice([2, 2, 2.3, 3])
        shells = [liberi.Shell.slater(1, 0, random.uniform(1, 10))]
        shells += [liberi.Shell.slater(n, l, zeta) for l in range(random.integers(0, 3))]
        return "slater", liberi.Basis(shells)
    if family == "gpaw":
        element = str(random.choice([*LIGHT, *HEAVY, "Ga", "Mo", "Au"]))
        return element, liberi.load_basis("gpaw:dzp", element=element)
    files = sorted((Path(os.environ["LIBERI_TEST_DATA"]) / "basis").glob("*/*"))
    files = [path for path in files if path.parent.name != "slater"]  # those are a family of their own
    path = files[random.integers(len(files))]
    selections = SELECTIONS[: 3 if path.parent.name == "openmx-old" else 4]
    select = str(random.choice(selections)) if path.suffix == ".pao" else None
    return f"{path.parent.name}/{path.name}:{select}", liberi.load_basis(path, select=select)


def draw(random, family, most):
    """A system of at most `most` functions, what to call it, and libcint's integrals if it has them."""
    while True:
        count = int(random.integers(2, 5))
        positions, kinds = positions_of(random, count), random.integers(0, 2, count)
        if family in ("all-electron", "diffuse", "primitives"):
            species = [gaussian_species(random, family) for _ in range(2)]
            labels = [f"{species[kind][0]}{kind + 1}" for kind in kinds]
            try:
                twin = Twin(
                    labels, positions, {f"{name}{n + 1}": own for n, (name, own) in enumerate(species)}
                )
            except RuntimeError:  # the set lacks that element
                continue
            system, exact = twin.system, twin.integrals
        else:
            species, exact = [table_species(random, family) for _ in range(2)], None
            system = liberi.System(
                ["ab"[n] for n in kinds], positions, {"a": species[0][1], "b": species[1][1]}
            )
        if system.size <= most:
            names = [species[kind][0] if exact is None else species[kind] for kind in kinds]
            return system, f"{family} {names}", exact


def draw_molecule(random, most):
    """What `draw` returns, for a shaken molecule of the G2 set. The error estimate sees only a few of its pairs."""
    from ase.collections import g2

    while True:
        name, basis = str(random.choice(g2.names)), str(random.choice(["gpaw:dzp", "gpaw:dzp", "6-31g"]))
        symbols = g2[name].get_chemical_symbols()
        positions = g2[name].positions / BOHR_IN_ANGSTROM + random.normal(0, 0.1, (len(symbols), 3))
        if basis == "6-31g":
            twin = Twin(symbols, positions, basis)
            system, exact = twin.system, twin.integrals
        else:
            bases = {element: liberi.load_basis(basis, element=element) for element in set(symbols)}
            system, exact = liberi.System(symbols, positions, bases), None
        if len(symbols) > 3 and system.size <= most:
            return system, f"{name} in {basis}", exact


def moved_copy(random, system, **options):
    """The integrals of a rotated, shifted and reordered system, brought back to the first one's functions."""
    from scipy.linalg import block_diag
    from scipy.spatial.transform import Rotation

    from aiida_liberi.engine.special.harmonics import rotation_matrices

    turn, order = Rotation.random(rng=random).as_matrix(), random.permutation(len(system.symbols))
    positions = (system.positions @ turn.T + random.normal(0, 20, 3))[order]
    values = liberi.eri(liberi.System([system.symbols[n] for n in order], positions, system.bases), **options)
    matrices = rotation_matrices(turn, 5)
    back = block_diag(*(matrices[shell.l] for symbol in system.symbols for shell in system.bases[symbol]))
    back = back[np.concatenate([np.arange(*system.offsets[n : n + 2]) for n in order])]
    for _ in range(4):
        values = np.tensordot(values, back, (0, 0))
    return values


def trial(seed, most=MOST_FUNCTIONS, molecule=False):
    """Compute all integrals of the system of one seed."""
    random = np.random.default_rng(seed)
    families = ["all-electron", "files", "slater", "primitives", "gpaw", "diffuse", "files", "all-electron"]
    family = families[seed % len(families)]
    family = "gpaw" if family == "files" and "LIBERI_TEST_DATA" not in os.environ else family
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", liberi.InputWarning)
        system, description, exact = draw_molecule(random, most) if molecule else draw(random, family, most)
    tolerance = 10.0 ** -int(random.integers(4, 9))
    omega = None if random.random() < 0.5 else round(float(np.exp(random.uniform(*np.log([0.01, 2])))), 3)
    # The kernel has a stream of its own, so that the list of kernels does not change a seed's system.
    kernel = (
        str(np.random.default_rng([seed, 2]).choice(["erfc", "erfc", "erf", "yukawa"])) if omega else "erfc"
    )
    report, settings = {}, {"omega": omega, "kernel": kernel}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", liberi.AccuracyWarning)
        values = liberi.eri(system, tolerance, settings=settings, report=report)
        moved = np.abs(moved_copy(random, system, tolerance=tolerance, settings=settings) - values).max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", liberi.AccuracyWarning)
        # Other centres as well, so that the two runs share no expansion.
        reference = (
            exact(**settings)
            if exact
            else liberi.eri(system, tolerance / 100, settings={**settings, "centers": "C1"})
        )
    warned = any(warning.category is liberi.AccuracyWarning for warning in caught)
    description += f" {kernel} ω={omega}" if omega else " 1/r"
    return Outcome(
        seed,
        description,
        tolerance,
        np.abs(values - reference).max(),
        report["error_estimate"],
        warned,
        moved,
    )


def contracted(seed, forces=False):
    """Compute J and K, or their forces, for the system and the density of one seed."""
    return Outcome(seed, *contraction_trial(seed, forces))


def passes(kind, cases):
    """Run and print some cases, and say whether they pass as a whole."""
    outcomes = []
    for case in cases:
        start = time.process_time()
        outcomes.append(one := case())
        moved = f"moved {one.moved / one.tolerance:5.2f}  " * (kind == "integrals")
        print(
            f"{one.seed:4} {one.tolerance:.0e}  error {one.error / one.tolerance:5.2f}  estimate "
            f"{one.estimate / one.tolerance:5.2f}  {moved}{time.process_time() - start:5.1f} s  "
            f"{'warned ' * one.warned}{one.description}",
            flush=True,
        )
    misses, warned = sum(one.silent_miss for one in outcomes), sum(one.warned for one in outcomes)
    lowest = min(one.estimate / max(one.error, 1e-300) for one in outcomes)
    quiet = [(one.error / one.tolerance, one.moved / one.tolerance) for one in outcomes if not one.warned]
    error, moved = np.max([(0, 0), *quiet], axis=0)
    print(f"\n{kind}, {len(cases)} systems: {misses} missed the tolerance without a warning, {warned} warned")
    print(f"largest error without a warning: {error:.2f} of the tolerance")
    if kind == "integrals":
        print(f"largest change on moving the system: {moved:.2f} of it")
    print(f"lowest ratio of the estimate to the error: {lowest:.2f}\n")
    return misses == 0 and warned < 0.05 * len(cases) and lowest >= 1 / 3


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.count)
    molecules = [partial(trial, seed, MOLECULE_FUNCTIONS, True) for seed in seeds[::MOLECULE_EVERY]]
    cases = {
        "integrals": [partial(trial, seed) for seed in seeds] + molecules,
        "matrices": [partial(contracted, seed) for seed in seeds],
        "forces": [partial(contracted, seed, True) for seed in seeds],
    }
    return [passes(kind, cases[kind]) for kind in options.only].count(False)


if __name__ == "__main__":
    sys.exit(main())
