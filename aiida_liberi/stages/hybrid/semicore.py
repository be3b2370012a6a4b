"""The warning of a pseudopotential that has a d shell in the valence, but the s and p of the same shell in the core.

Exchange with the core stays at the level of the semilocal functional. A d shell overlaps its own s and p so closely
that it then misses much of its exact exchange, which matters if it lies near the gap.
"""

import re
import warnings

import numpy as np

from aiida_liberi.dft.bands.edges import Edges
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputWarning
from aiida_liberi.stages.hybrid.states import MeshProblem, States

# For each d shell: its n, the atomic numbers at which it is the outermost one, and the electrons of a core that ends
# with its s and p.
_BARE_SHELLS = (
    (3, range(21, 37), 18),
    (4, range(39, 55), 36),
    (5, range(57, 59), 54),  # La and Ce
    (5, range(71, 87), 54),  # with 4f in the valence
    (5, range(71, 87), 68),  # with 4f in the core
)
_LANTHANIDES = range(57, 72)
_TRIVALENT = 3  # the valence 5d¹6s² of a lanthanide whose 4f is in the core
_S_AND_P = 8  # electrons

# Hartree, or 10 eV: between the 3d of ZnO, 5 eV below the gap, and that of GaAs at 15 eV, whose gap is good.
_NEAR = 0.37
_FEWEST_NEAR = 1.0  # of the ten places of a d shell. Fewer are only the tails of its neighbours' states.
_POINTS = 4  # k points, which are enough to place a band as narrow as that of a d shell

# The soft pseudopotentials of OpenMX's Fe, Co and Ni have the 3p already, and other elements have only one.
_HARD_IN_OPENMX = ("Cu", "Zn")
_SOFT_NAME = re.compile(r"([A-Z][a-z]_(?:PBE|CA)\d\d)S(\.vps)?")


def warn_of_semicore(problem: MeshProblem, states: States, edges: Edges) -> None:
    """Warn once of all d shells that lack their s and p and lie near the edges. Both are those of the run's own H₀."""
    run = problem.run
    system = run.system
    causes = []
    for label, valence in sorted(run.ingredients.valences.items()):
        atoms = [
            atom for atom, own in enumerate(system.symbols) if own == label and atom not in system.ghosts
        ]
        n = bare_d_shell(int(system.charges[atoms[0]]), valence) if atoms else None
        if n is not None and _is_near(problem, states, edges, atoms):
            element = system.elements[atoms[0]]
            causes.append(
                f"the {n}d shell of {element} lies near the {'gap' if edges.gap else 'Fermi level'}, but its "
                f"pseudopotential has {n}s and {n}p in the core: {_remedy(run, label, element)}"
            )
    if causes:
        warnings.warn(
            f"{run.name}: {'; and '.join(dict.fromkeys(causes))}. A hybrid misses the exact exchange with those "
            "semicore shells. In ZnO that makes the gap 0.35 eV too small and binds the d levels 1 eV too weakly, "
            "although PBE gives the same gap with both pseudopotentials. The error estimate does not include this",
            InputWarning,
            stacklevel=4,
        )


def bare_d_shell(number: int, valence: float) -> int | None:
    """The n of an element's d shell, if a pseudopotential of this valence has it without both its s and its p."""
    if number in _LANTHANIDES and round(valence) == _TRIVALENT:
        return 5
    core = number - round(valence)
    return next((n for n, numbers, own in _BARE_SHELLS if number in numbers and core == own), None)


def _is_near(problem: MeshProblem, states: States, edges: Edges, atoms: list[int]) -> bool:
    """Whether more of the d shell of some atoms lies near the edges than deep below them.

    The d functions also polarise the states at the gap, so their weight there alone would not tell.
    """
    functions = _d_functions(problem.run.system, atoms)
    if not functions.size:
        return False
    points = np.argsort(-problem.mesh.weights, kind="stable")[:_POINTS]
    shares = problem.mesh.weights[points] / problem.mesh.weights[points].sum()
    places = np.stack([_populations(problem, states, point, functions) for point in points], axis=1)
    places *= shares[:, None] * problem.run.spin.electrons_per_level / len(atoms)
    levels = states.levels[:, points]
    is_deep = levels < edges.valence - _NEAR
    is_near = ~is_deep & (levels < edges.conduction + _NEAR)
    return bool(places[is_near].sum() > max(places[is_deep].sum(), _FEWEST_NEAR))


def _populations(problem: MeshProblem, states: States, point: int, functions: IntArray) -> FloatArray:
    """Mulliken's share of some functions in each state at one point of the mesh, as (spins, bands)."""
    overlap = problem.overlap.at(problem.mesh.points[point])[0, functions]
    coefficients = states.coefficients[:, point]
    return np.asarray((coefficients[:, functions].conj() * (overlap @ coefficients)).real.sum(axis=1))


def _d_functions(system: System, atoms: list[int]) -> IntArray:
    """The numbers of the d functions of some atoms of one species."""
    l = np.array([shell.l for shell in system.bases[system.symbols[atoms[0]]]])
    within = np.flatnonzero(np.repeat(l, 2 * l + 1) == 2)
    return np.add.outer(system.offsets[atoms], within).ravel()


def _remedy(run: Run, label: str, element: str) -> str:
    """Which pseudopotential to take instead."""
    valence = run.ingredients.valences[label]
    wanted = f"a valence charge of {valence + _S_AND_P:g} in place of {valence:g}"
    if run.convention != "openmx" or element not in _HARD_IN_OPENMX:
        return f"repeat the run with one that has {wanted}"
    own = run.ingredients.pseudopotentials.get(label)
    soft = _SOFT_NAME.fullmatch(own.name) if own else None
    family = soft[1] if soft else f"{element}_PBE19"
    return f"repeat the run with {family}H, which has {wanted}, and its orbitals {element}6.0H"
