"""What a run's own density ρ₀ put into H₀, and the terms that turn H₀ into the Hamiltonian of the hybrid's base.

The *conversion* is (v_base - v_run)[ρ₀ + ρ_core] - V_U. A plain PBE run under a hybrid of PBE has none.
"""

from dataclasses import dataclass
from functools import partial

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms import xc
from aiida_liberi.dft.terms.hubbard import hubbard_term
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.stages.hybrid.checking.density import OwnDensity
from aiida_liberi.stages.hybrid.fading import Fading
from aiida_liberi.stages.hybrid.local import LocalTerms
from aiida_liberi.stages.hybrid.response import core_share
from aiida_liberi.stages.hybrid.states import MeshProblem


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """The run's own state, from which the loop measures all changes. The matrices have the problem's symmetry.

    Attributes
    ----------
    density
        The density matrices of ρ₀, less what the fading takes from the states on the hybrid's mesh.
    semilocal, hubbard
        The two parts of the conversion, (v_base - v_run)[ρ₀ + ρ_core] and -V_U, or None for one that is absent.
    energy
        tr(D₀ (H₀ + conversion)) - TS, less the energy of the conversion. The same trace and -TS of other states, with
        their response's energy, exceed this by E_base[D] - E_run[D₀].
    """

    density: Blocks
    semilocal: Blocks | None
    hubbard: Blocks | None
    energy: float

    @property
    def conversion(self) -> list[Blocks]:
        """The parts of the conversion that are there."""
        return [part for part in (self.semilocal, self.hubbard) if part is not None]


def origin_of(
    problem: MeshProblem, fading: Fading, own: OwnDensity | None, local: LocalTerms, base: str
) -> Origin:
    """The `Origin` of the run's `own` density. Without one, the states of H₀ on the hybrid's mesh stand in for it."""
    run = problem.run
    start = problem.states()
    links = problem.hamiltonian.pattern.union(local.pattern)
    whole = (
        problem.density(start, links) if own is None else problem.symmetry.averaged(own.matrices.on(links))
    )
    heat = None if own is None else own.entropy_term
    if heat is None:
        heat = run.filling.entropy_term(start.occupations, problem.mesh.weights)
    density = _faded_like_the_mesh(problem, fading, whole, local.pattern)
    energy = trace(run.spin, whole, problem.hamiltonian) + heat
    semilocal = None
    if run.functional != base:
        added, semilocal = semilocal_conversion(run, base, local, local.density(density))
        energy += trace(run.spin, whole, semilocal) - added
    hubbard = None
    if run.ingredients.hubbard:
        removed, potential = hubbard_term(
            run.system, run.ingredients.hubbard, run.spin, whole, problem.overlap
        )
        hubbard = problem.symmetry.averaged(potential).scaled(-1)
        energy += trace(run.spin, whole, hubbard) + removed
    return Origin(density=density, semilocal=semilocal, hubbard=hubbard, energy=energy)


def semilocal_conversion(run: Run, base: str, local: LocalTerms, density: FloatArray) -> tuple[float, Blocks]:
    """E_base - E_run of a density with the run's cores, and the matrices of v_base - v_run."""
    difference = partial(_difference, base, run.functional, run.spin)
    return local.semilocal(difference, density + core_share(run, local))


def trace(spin: Spin, density: Blocks, matrices: Blocks) -> float:
    """tr(D M) for one cell and all electrons."""
    return spin.electrons_per_level * float(density.traces(matrices).sum())


def _difference(
    first: str, second: str, spin: Spin, density: FloatArray, volumes: FloatArray
) -> tuple[float, FloatArray]:
    """The first functional less the second."""
    energy, potential = xc.semilocal(first, spin, density, volumes)
    other_energy, other_potential = xc.semilocal(second, spin, density, volumes)
    return energy - other_energy, potential - other_potential


def _faded_like_the_mesh(problem: MeshProblem, fading: Fading, whole: Blocks, pattern: Pattern) -> Blocks:
    """D₀ less what the fading takes from the states of H₀ on the mesh.

    The loop's ρ is faded, and P cannot act on matrices that are cut to the links of H₀. With the same part taken
    from both, ρ - ρ₀ stays neutral and holds the whole difference of the two meshes.
    """
    start = problem.states()
    faded = fading.of(start)
    if faded is start:
        return whole.on(pattern)
    density = problem.density(faded, pattern)
    density.add(problem.density(start, pattern), -1)
    density.add(whole)
    return density
