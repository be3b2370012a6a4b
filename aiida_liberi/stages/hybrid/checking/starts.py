"""The densities that may have built a run's Hamiltonian: the stored one, and the ground states of H₀ itself."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.meshes import mesh_with_period, work_of
from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.formats.runs.records import Records
from aiida_liberi.stages.hybrid.checking.comparing import on_site_blocks
from aiida_liberi.stages.hybrid.checking.density import OwnDensity, SampledStates
from aiida_liberi.stages.parallel.resources import Resources

# Of the largest element: twice the loosest tolerance on the density matrix that people converge to.
_AGREEING = 2e-3
_WRONG_COUNT = 1e-3  # of the electrons
_WHOLE_MOMENT = 1e-3
_MOST_WORK = (
    1e12  # as `work_of` counts it, about four minutes: a stored density is not worth checking for more
)
_MOST_GUESSING_WORK = 5e10
_DENSE_PERIOD = 50.0  # bohr: a mesh this fine has converged the density of all but metals
_WINDOW = 3  # the levels on each side of the Fermi level between which an excitation is sought
_EXPLAINED = 0.3  # the share of a difference of densities that an excitation may leave unexplained
_LEAST_EXCITATION = 5e-3  # hartree: less is an unsettled filling of levels that are nearly degenerate


@dataclass(frozen=True, eq=False)
class Start:
    """A density and its filling. `sampling` holds the k points that give it, if they are known."""

    density: OwnDensity
    filling: Filling
    sampling: Sampling | None


class Starts:
    """What a run's files offer as its density."""

    def __init__(self, run: Run, records: Records, resources: Resources) -> None:
        self._run = run
        self._records = records
        self._resources = resources
        self.stored = _stored(run)
        self._sampling = run.ingredients.sampling
        if records.folded or not run.system.periodic:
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
        pattern = self._run.overlap_blocks.pattern
        scale = max(np.abs(stored.values).max(), 1.0)
        # A code keeps only some of the elements.
        kept = stored.on(pattern).values != 0
        for ground in self.grounds:
            difference = ground.density.matrices.values - stored.on(pattern).values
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
    def converged_in_k(self) -> Start | None:
        """The ground state on a fine mesh: a last guess at a crystal's density. None if that costs too much."""
        run = self._run
        if self._records.folded or not run.system.periodic:
            return None
        period = _DENSE_PERIOD
        while True:
            kmesh = mesh_with_period(run.system, Symmetry.none(run.system), period)
            sampling = Sampling.of_mesh(kmesh).reduced_for(run.system)
            if (
                run.spins * work_of(sampling.points, run.system.size) <= _MOST_GUESSING_WORK
                or max(kmesh) == 1
            ):
                break
            period *= 0.8
        return Start(SampledStates(run, sampling, self._resources).density(run.filling), run.filling, None)

    def excitation(self) -> float:
        """The energy by which the stored density lies above the ground state, if it is H₀'s levels filled otherwise.

        It is 0 if not, and is sought only where the run had Γ alone.
        """
        states = self._states
        if self.stored is None or self.agreed or states is None or self._sampling is None:
            return 0.0
        if self._sampling.points.any():
            return 0.0
        ground = self.grounds[0].density.matrices
        change = self.stored.on(ground.pattern).values - ground.values
        wanted = np.hstack(
            [block.reshape(len(block), -1) for block in on_site_blocks(Blocks(ground.pattern, change))]
        )
        filled = ground.values @ self._run.overlap_blocks.values[0]
        left = 0.0
        for spin, count in enumerate(np.rint(filled).astype(int)):
            columns = states.columns_at_first_point[spin, :, max(count - _WINDOW, 0) : count + _WINDOW].real
            terms = _on_site_products(self._run, columns)
            left += np.sum(
                (wanted[spin] - np.linalg.lstsq(terms.T, wanted[spin], rcond=None)[0] @ terms) ** 2
            )
        energy = self._run.spin.electrons_per_level * float(
            (change * self._run.hamiltonian_blocks.values).sum()
        )
        least = max(_LEAST_EXCITATION, 10 * self._run.filling.temperature)
        return energy if left < _EXPLAINED**2 * np.sum(wanted**2) and energy > least else 0.0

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


def _stored(run: Run) -> Blocks | None:
    """The stored density matrices, unless they do not even hold the run's electrons."""
    stored = run.ingredients.density
    if stored is None or len(stored) != run.spins:
        return None
    return stored if abs(_electrons(run, stored).sum() / run.electrons - 1) < _WRONG_COUNT else None


def _electrons(run: Run, density: Blocks) -> np.ndarray:
    """The electrons in each channel."""
    overlap = run.overlap_blocks
    return np.asarray(run.spin.electrons_per_level * density.on(overlap.pattern).values @ overlap.values[0])


def _on_site_products(run: Run, columns: np.ndarray) -> np.ndarray:
    """For each two states a and b, the elements of a bᵀ within the atoms, as a row."""
    atoms = np.split(columns, run.system.offsets[1:-1])
    return np.hstack([np.einsum("ia,jb->abij", own, own).reshape(columns.shape[1] ** 2, -1) for own in atoms])
