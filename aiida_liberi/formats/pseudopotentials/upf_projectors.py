"""The nonlocal part of a UPF file, without spin-orbit coupling."""

import math

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.formats.pseudopotentials.upf_sections import Section, Sections, numbers_of

_HIGHEST_L = 6
# Rydberg: where the mean of two couplings is below this, ABACUS takes the next number for it.
_VANISHING = 1e-8
_STAND_IN = 0.1

Beta = tuple[int, FloatArray]  # l, and r times the projector on the whole mesh


def nonlocal_part(sections: Sections, points: int) -> tuple[list[Beta], FloatArray]:
    """The projectors on a mesh of so many points, and their couplings in rydberg."""
    listed = sections.all("PP_BETA")
    if not listed:
        return [], np.zeros((0, 0))
    is_old = not listed[0].attributes
    betas = [_beta(section, is_old, points) for section in listed]
    couplings = _couplings(sections, is_old, len(betas))
    momenta = np.array([l for l, _ in betas])
    couplings[momenta[:, None] != momenta] = 0
    totals = _total_momenta(sections, len(betas))
    return _averaged(sections, betas, np.diag(couplings), totals) if any(totals) else (betas, couplings)


def _beta(section: Section, is_old: bool, points: int) -> Beta:
    """One projector, whose table may end at its cut-off."""
    lines = section.lines()
    if not is_old:
        l = section.attribute("angular_momentum").whole(0, "a projector's l", 0, _HIGHEST_L)
        values = numbers_of(lines)
        reach = section.attributes.get("cutoff_radius_index")
        least = min(reach.whole(0, "the index of the cut-off"), points) if reach else 0
    elif len(lines) < 3:
        raise section.source.error("a PP_BETA lacks its l, its length or its values")
    else:
        l = lines[0].whole(1, "a projector's l", 0, _HIGHEST_L)
        least = lines[1].whole(0, "the length of a projector", 1, points)
        # Radii and a label may follow the values.
        values = numbers_of(lines[2 : 2 + math.ceil(least / len(lines[2].words))])[:least]
    if not (least or points) <= len(values) <= points:
        raise section.source.error(f"a PP_BETA has {len(values)} values, but PP_R has {points}")
    return l, np.pad(values, (0, points - len(values)))


def _couplings(sections: Sections, is_old: bool, count: int) -> FloatArray:
    """PP_DIJ, which is the whole matrix in version 2, and a list of its upper elements in version 1."""
    lines = sections.first("PP_DIJ").lines()
    if not is_old:
        values = numbers_of(lines)
        if len(values) != count**2:
            raise sections.source.error(f"PP_DIJ has {len(values)} values, but there are {count} projectors")
        return values.reshape(count, count)
    if not lines or lines[0].whole(0, "the number of couplings") != len(lines) - 1:
        raise sections.source.error("PP_DIJ must have a count, and then as many couplings")
    couplings = np.zeros((count, count))
    for line in lines[1:]:
        i, j = (line.whole(index, "a projector's number", 1, count) - 1 for index in (0, 1))
        couplings[i, j] = couplings[j, i] = line.real(2)
    return couplings


def _total_momenta(sections: Sections, count: int) -> list[float]:
    """The j of each projector. There are none, or zeros, unless the file is fully relativistic."""
    if sections.all("PP_ADDINFO"):
        # It has a line for each orbital, one with l and j for each projector, and one for the mesh.
        lines = sections.first("PP_ADDINFO").lines()
        totals = [line.real(1, "a projector's j") for line in lines[-count - 1 : -1]]
    else:
        totals = [each.attribute("jjj").real(0, "a projector's j") for each in sections.all("PP_RELBETA")]
    has_so = sections.first("PP_HEADER").attributes.get("has_so")
    if len(totals) != count and (totals or (has_so and has_so.flag(0))):
        raise sections.source.cut_off(f"the j of all {count} projectors")
    return totals


def _averaged(
    sections: Sections, betas: list[Beta], energies: FloatArray, totals: list[float]
) -> tuple[list[Beta], FloatArray]:
    """One projector for each two of j = l ± ½, as ABACUS and Quantum ESPRESSO make it.

    With the weights w = (2j + 1)/(4l + 2), the coupling is E = Σ w E_j and the projector Σ w √|E_j/E| p_j.
    """
    averaged = []
    couplings = []
    first = 0
    while first < len(betas):
        l = betas[first][0]
        own = slice(first, first + (2 if l else 1))
        weights = (2 * np.array(totals[own]) + 1) / (4 * l + 2) if l else np.ones(1)
        if not math.isclose(weights.sum(), 1) or any(other != l for other, _ in betas[own]):
            raise sections.source.error(f"projector {first + 1} is not followed by that of its other j")
        energy = float(weights @ energies[own])
        energy = energy if abs(energy) >= _VANISHING else _STAND_IN
        factors = weights * np.sqrt(np.abs(energies[own] / energy))
        averaged.append((l, factors @ np.array([values for _, values in betas[own]])))
        couplings.append(energy)
        first = own.stop
    return averaged, np.diag(couplings)
