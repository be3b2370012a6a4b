"""The densities that may have built a run's Hamiltonian: the stored one, and the ground states of H₀ itself."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.meshes import Mesh, mesh_with_period, work_of
from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.user_ingredients import WRONG_COUNT
from aiida_liberi.formats.runs.records import Records
from aiida_liberi.stages.hybrid.checking.comparing import on_site_blocks
from aiida_liberi.stages.hybrid.checking.density import OwnDensity, SampledStates
from aiida_liberi.stages.parallel.resources import Resources

# Of the largest element: twice the loosest tolerance on the density matrix that people converge to.
_AGREEING = 2e-3
_WHOLE_MOMENT = 1e-3
# As `work_of` counts it, about four minutes: a stored density is not worth checking for more.
_MOST_WORK = 1e12
_MOST_GUESSING_WORK = 5e10
_DENSE_PERIOD = 50.0  # bohr: a mesh this fine has converged the density of all but metals
_COARSE_PERIODS = (1.0, 10.0, 15.0, 21.0, 28.0, 35.0)  # bohr: those of Γ alone up to 5³ in silicon
_COARSER = 0.8  # times the period, until a mesh is affordable
_MOST_GUESSED_FUNCTIONS = 400  # beyond these, each guess takes seconds
_WINDOW = 3  # the levels on each side of the Fermi level between which an excitation is sought
_EXPLAINED = 0.3  # the share of a difference of densities that an excitation may leave unexplained
_LEAST_EXCITATION = 5e-3  # hartree: less is an unsettled filling of levels that are nearly degenerate
_THERMAL = 10  # kT, likewise


@dataclass(frozen=True, eq=False)
class Start:
    """A density and its filling. `sampling` holds the k points that give it, if they are known.

    If those are our own guess, `guess` names their mesh.
    """

    density: OwnDensity
    filling: Filling
    sampling: Sampling | None
    guess: str = ""


class Starts:
    """What a run's files offer as its density."""

    def __init__(self, run: Run, records: Records, resources: Resources) -> None:
        self._run = run
        self._records = records
        self._resources = resources
        self.stored = _stored(run)
        self._sampling = run.ingredients.sampling
        self.are_points_certain = records.folded or not run.system.periodic
        if self.are_points_certain:
            smearing = None if self._sampling is None else self._sampling.smearing
            self._sampling = Sampling.of_mesh((1, 1, 1), smearing=smearing)

    @cached_property
    def grounds(self) -> list[Start]:
        """The ground states on the run's own k points, for each filling that it may have had."""
        if self._states is None:
            return []
        return [Start(self._states.density(own), own, self._sampling) for own in self._fillings()]

    @cached_property
    def agreed(self) -> Start | None:
        """The stored density, if it is one of the `grounds`."""
        stored = self.stored
        if stored is None:
            return None
        values = stored.on(self._run.overlap_blocks.pattern).values
        scale = max(np.abs(stored.values).max(), 1.0)
        # A code keeps only some of the elements.
        kept = values != 0
        for ground in self.grounds:
            difference = ground.density.matrices.values - values
            if np.abs(difference[kept]).max() < _AGREEING * scale:
                return replace(ground, density=OwnDensity(stored, ground.density.entropy_term))
        return None

    @property
    def likely(self) -> list[Start]:
        """The one density on which the files agree, or else each that they offer."""
        if self.agreed is not None:
            return [self.agreed]
        if self.stored is None:
            return self.grounds
        return [*self.grounds, Start(OwnDensity(self.stored, None), self._run.filling, None)]

    @cached_property
    def guesses(self) -> list[Start]:
        """A crystal's ground states on a fine mesh, and then on coarse ones, as far as they are affordable."""
        run = self._run
        if self.are_points_certain:
            return []
        period = _DENSE_PERIOD
        while max(finest := self._mesh(period)) > 1 and self._work(finest) > _MOST_GUESSING_WORK:
            period *= _COARSER
        periods = _COARSE_PERIODS if run.system.size <= _MOST_GUESSED_FUNCTIONS else _COARSE_PERIODS[:1]
        coarse = dict.fromkeys(self._mesh(each) for each in periods if each < period)
        meshes = [(finest, False), *((kmesh, False) for kmesh in coarse if kmesh != finest)]
        meshes += [(kmesh, True) for kmesh in coarse if max(kmesh) > 1]
        return [self._guess(kmesh, is_shifted) for kmesh, is_shifted in meshes]

    def excess(self) -> float:
        """tr(D H₀) of the stored density less that of the ground state, or 0 if nearly degenerate levels explain it."""
        if self.stored is None or self.agreed or not self.grounds:
            return 0.0
        run = self._run
        traces = self._change(self.stored).traces(run.hamiltonian_blocks)
        energy = run.spin.electrons_per_level * float(traces.sum())
        return energy if abs(energy) > max(_LEAST_EXCITATION, _THERMAL * run.filling.temperature) else 0.0

    def excitation(self) -> float:
        """The `excess`, if the stored density is H₀'s own levels filled in another way, and else 0.

        That is sought only where the run had Γ alone.
        """
        run = self._run
        energy = self.excess()
        if (
            energy <= 0
            or not (self.stored and self._states and self._sampling)
            or self._sampling.points.any()
        ):
            return 0.0
        wanted = np.hstack([own.reshape(run.spins, -1) for own in on_site_blocks(self._change(self.stored))])
        filled = _electrons(run, self.grounds[0].density.matrices) / run.spin.electrons_per_level
        left = np.empty_like(wanted)
        for spin, count in enumerate(np.rint(filled).astype(int)):
            near = slice(max(count - _WINDOW, 0), count + _WINDOW)
            terms = _on_site_products(run, self._states.columns_at_first_point[spin, :, near].real)
            left[spin] = wanted[spin] - np.linalg.lstsq(terms.T, wanted[spin], rcond=None)[0] @ terms
        return energy if np.linalg.norm(left) < _EXPLAINED * np.linalg.norm(wanted) else 0.0

    def _change(self, stored: Blocks) -> Blocks:
        """The stored density matrices less those of the ground state."""
        ground = self.grounds[0].density.matrices
        return Blocks(ground.pattern, stored.on(ground.pattern).values - ground.values)

    def _mesh(self, period: float) -> Mesh:
        return mesh_with_period(self._run.system, Symmetry.none(self._run.system), period)

    def _work(self, kmesh: Mesh) -> float:
        run = self._run
        return run.spins * work_of(Sampling.of_mesh(kmesh).reduced_for(run.system).points, run.system.size)

    def _guess(self, kmesh: Mesh, is_shifted: bool) -> Start:
        run = self._run
        shift = (np.array(kmesh) > 1) / 2 if is_shifted else None
        smearing = None if self._sampling is None else self._sampling.smearing
        sampling = Sampling.of_mesh(kmesh, shift, smearing).reduced_for(run.system)
        name = f"{list(kmesh)}, shifted by half a step" if is_shifted else str(list(kmesh))
        density = SampledStates(run, sampling, self._resources).density(run.filling)
        return Start(density, run.filling, sampling, name)

    @cached_property
    def _states(self) -> SampledStates | None:
        run = self._run
        if self._sampling is None:
            return None
        if (
            self.stored is not None
            and run.spins * work_of(self._sampling.points, run.system.size) > _MOST_WORK
        ):
            return None
        return SampledStates(run, self._sampling, self._resources)

    def _fillings(self) -> list[Filling]:
        """The run's filling, those with the other moments that its files allow, and that with the stored moment."""
        run = self._run
        moments = [run.filling.moment]
        if run.spin is Spin.COLLINEAR:
            moments += self._records.moments
            if self.stored is not None:
                up, down = _electrons(run, self.stored)
                if abs(up - down - round(up - down)) < _WHOLE_MOMENT:
                    moments.append(float(round(up - down)))
        room = min(run.electrons, 2 * run.system.size - run.electrons)
        return [replace(run.filling, moment=own) for own in dict.fromkeys(moments) if abs(own or 0) <= room]


def starting_from(run: Run, start: Start) -> Run:
    """The run with this density and its filling."""
    if start.filling != run.filling:
        run = run.with_matrices(run.hamiltonian_blocks, run.overlap_blocks, start.filling)
    own = start.density
    return run.with_ingredients(density=own.matrices, entropy_term=own.entropy_term, sampling=start.sampling)


def _stored(run: Run) -> Blocks | None:
    """The stored density matrices, unless they do not even hold the run's electrons."""
    stored = run.ingredients.density
    if stored is None or len(stored) != run.spins:
        return None
    return stored if abs(_electrons(run, stored).sum() / run.electrons - 1) < WRONG_COUNT else None


def _electrons(run: Run, density: Blocks) -> np.ndarray:
    """The electrons in each channel."""
    overlap = run.overlap_blocks
    return np.asarray(run.spin.electrons_per_level * density.on(overlap.pattern).values @ overlap.values[0])


def _on_site_products(run: Run, columns: np.ndarray) -> np.ndarray:
    """For each two states a and b, the elements of a bᵀ within the atoms, as a row."""
    atoms = np.split(columns, run.system.offsets[1:-1])
    return np.hstack([np.einsum("ia,jb->abij", own, own).reshape(columns.shape[1] ** 2, -1) for own in atoms])
