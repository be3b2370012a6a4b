"""Refuse a calculation that cannot fit, from counts alone, before anything is built.

The counts take milliseconds and err on the low side, so that nothing is refused that could have run. For a close
estimate, see `stages.dry_run`. Each refusal gives the size, its cause and a remedy.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.lattice import images_within, lattice_vectors
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import ResourceError
from aiida_liberi.machine.capacity import check_atoms as check_atoms
from aiida_liberi.machine.capacity import require_memory

MAX_CELLS = 100_000  # cells of a crystal that the orbitals or the kernel may reach
LISTED_BLOCK = 300  # bytes of memory for each block of stored integrals

_SAMPLE, _DISTANCES = 64, 10**7  # the most atoms whose neighbours are counted, and the most distances taken
_FEW_ATOMS, _FEW_FUNCTIONS = 30, 40  # a molecule within both of these is not counted
_SEARCH = 48  # bytes for each pair and cell in the search for quartets, where the kernel reaches many cells
_MANY_CELLS = 1000


@dataclass(frozen=True)
class PairCount:
    """The overlapping pairs of atoms, estimated from the neighbours of a sample of the atoms.

    A product is that of two functions, one on each atom. Pairs of the same species and distance share one
    expansion, so `distinct_products` counts their products once.
    """

    pairs: float
    products: float
    distinct_products: float

    @classmethod
    def of(cls, system: System, tail: float) -> "PairCount":
        """Count the pairs that meet when each orbital is cut where `tail` of ∫ f² r² dr lies beyond."""
        radius = {label: _radius(basis, tail) for label, basis in system.bases.items()}
        radii = np.array([radius[symbol] for symbol in system.symbols])
        if (cells := _cells_within(system, 2 * radii.max())) > MAX_CELLS:
            raise ResourceError(
                f"an orbital overlaps those of about {cells:.1e} cells, and the limit is {MAX_CELLS:,}: "
                "check the cell and its unit"
            )
        sizes, found = np.diff(system.offsets), Counter[tuple[float, int]]()
        sample, lattice = _sample(system, 27 + 3 * cells if system.periodic else 1), lattice_vectors(system)
        for atom in sample:
            offsets = system.positions - system.positions[atom]
            others, shifts = images_within(offsets, radii + radii[atom], lattice)
            distances = np.linalg.norm(offsets[others] + shifts @ lattice, axis=1).round(9)
            found.update(zip(distances.tolist(), (sizes[others] * sizes[atom]).tolist(), strict=True))
        scale = len(sizes) / len(sample) / 2  # each pair has two ends
        # A distance that was seen once stands for as many unseen ones as the sample stands for atoms.
        return cls(
            pairs=scale * found.total(),
            products=scale * sum(size * count for (_, size), count in found.items()),
            distinct_products=sum(size * (scale if count == 1 else 1) for (_, size), count in found.items()),
        )


def check_pairs(system: System, tolerance: float) -> None:
    """Raise `ResourceError` unless the expansions of all overlapping pairs fit in this machine's memory."""
    check_atoms(len(system.symbols))
    if _is_small(system):
        return
    count = overlapping_pairs(system, tolerance)
    # Bytes for a product: at most half of what GPAW's and OpenMX's orbitals take, by the digits asked for.
    expansion = 300 * (-math.log10(tolerance) / 3) ** 2.5
    require_memory(
        expansion * count.distinct_products + 8 * count.products,
        f"expanding about {count.pairs:,.0f} overlapping pairs of {len(system.symbols):,} atoms",
        "take fewer atoms or functions, a looser tolerance, or a machine with more memory",
    )


def check_quartets(system: System, settings: Settings, stored: bool = False, here: bool = True) -> None:
    """Raise `ResourceError` unless four-centre integrals of this system are within the limits.

    With `stored` they are kept, and not contracted with a density. `here` says that they are computed on this
    machine, whose memory must then do as well.
    """
    check_atoms(len(system.symbols))
    if _is_small(system):
        return
    if not here:
        _kernel_cells(system, settings)
        return
    check_one_task(system, settings)
    if stored:
        blocks = least_stored(system, settings)[0]
        require_memory(
            LISTED_BLOCK * blocks,
            f"listing at least {blocks:.1e} blocks of integrals of {len(system.symbols):,} atoms",
            "contract them with a density, which stores none" + ", or take a larger omega" * system.periodic,
        )
    check_pairs(system, settings.tolerance)


def check_one_task(system: System, settings: Settings) -> None:
    """Raise `ResourceError` unless this machine can find quartets of atoms, and compute the block of one."""
    label, basis = max(system.bases.items(), key=lambda item: item[1].size)
    require_memory(
        2 * 8 * basis.size**4,  # the block is held in the bonds' frames and in the laboratory's
        f"one block of integrals of {label}, which has {basis.size} functions ({basis.composition}),",
        "select fewer, as in FILE:s2p2d1",
    )
    if (cells := _kernel_cells(system, settings)) > _MANY_CELLS:
        require_memory(
            _SEARCH * cells * overlapping_pairs(system, settings.tolerance).pairs,
            f"searching the {cells:,.0f} cells that the kernel reaches at omega = {settings.omega:g}",
            "take a larger omega (HSE has 0.11 per bohr) or a looser tolerance",
        )


def overlapping_pairs(system: System, tolerance: float) -> PairCount:
    """The pairs whose overlap is near the tolerance or above. Somewhat more will be expanded."""
    return PairCount.of(system, tolerance)


def least_stored(system: System, settings: Settings) -> tuple[float, float]:
    """Low estimates of the numbers of significant blocks, and of the integrals in them.

    They count only pairs whose overlap is so large that any two of them make a significant block.
    """
    strong, partners = PairCount.of(system, math.sqrt(settings.tolerance)), 1.0
    if (interaction := Interaction.of(settings)).has_range:
        reach = interaction.reach(math.exp(math.log10(settings.tolerance) / 2))
        partners = _cells_within(system, reach) if system.periodic else _share_within(system, reach)
    return strong.pairs**2 * partners / 2, strong.products**2 * partners / 2


def _kernel_cells(system: System, settings: Settings) -> float:
    """The number of cells within which r v(r) exceeds the tolerance. Beyond `MAX_CELLS` it is an error."""
    if not system.periodic or not settings.omega:
        return 1.0
    reach = Interaction.of(settings).reach(settings.tolerance)
    if (cells := _cells_within(system, reach)) > MAX_CELLS:
        least = 1.05 * settings.omega * (cells / MAX_CELLS) ** (1 / sum(system.pbc))
        raise ResourceError(
            f"at omega = {settings.omega:g} the kernel reaches {reach:,.0f} bohr, or about {cells:.1e} cells, and "
            f"the limit is {MAX_CELLS:,}: take an omega above {least:.2g} per bohr (HSE has 0.11)"
        )
    return cells


def _is_small(system: System) -> bool:
    most = max(basis.size for basis in system.bases.values())
    return not system.periodic and len(system.symbols) <= _FEW_ATOMS and most <= _FEW_FUNCTIONS


def _radius(basis: Basis, tail: float) -> float:
    """The least radius beyond which no shell has more than `tail` of ∫ f² r² dr."""
    radius = 1e-6
    for shell in basis:
        beyond = np.cumsum(((shell.f * shell.r) ** 2 * np.gradient(shell.r))[::-1])[::-1]
        radius = max(radius, shell.r[beyond > tail].max(initial=0))
    return radius


def _cells_within(system: System, radius: float) -> float:
    """The volume of a ball over that of the cell, both in the periodic directions. 1 for a molecule."""
    vectors = lattice_vectors(system)[list(system.pbc)]
    ball = (1, 2, math.pi, 4 * math.pi / 3)[len(vectors)] * min(radius, 1e50) ** len(vectors)
    return ball / math.sqrt(np.linalg.det(vectors @ vectors.T))


def _share_within(system: System, radius: float) -> float:
    """The mean share of a molecule's atoms that lie within `radius` of one of them."""
    positions = system.positions
    near = [
        (np.linalg.norm(positions - positions[atom], axis=1) <= radius).mean() for atom in _sample(system)
    ]
    return float(np.mean(near))


def _sample(system: System, cells: float = 1) -> np.ndarray:
    """The atoms whose distances to all others, in so many cells, can be taken quickly."""
    atoms = len(system.symbols)
    count = int(np.clip(_DISTANCES / (atoms * cells), 1, _SAMPLE))
    return np.random.default_rng(0).permutation(atoms)[:count]
