"""OpenMX's ``.pao`` files, old and new."""

import numpy as np

from aiida_liberi.engine.basis import MAX_AUXILIARY_L
from aiida_liberi.engine.common.elements import element_of_number
from aiida_liberi.formats.orbitals.listing import Listing
from aiida_liberi.formats.orbitals.shells import MAX_SHELLS, check_ascending, tabulated
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.source import Source, table

# OpenMX's own files miss a norm of 1 by up to a few percent (Mo9.0 has 0.975 and 1.025), and it uses them so.
_NORM_SLACK = 0.15
_NORM_ADVICE = "that is more than in OpenMX's own files. They are used as stored, as OpenMX would use them"


def is_pao(source: Source) -> bool:
    """Whether the file has a keyword of a ``.pao`` file. One is enough, since the file may be cut off."""
    return source.has_line(r"<pseudo\.atomic\.orbitals|AtomSpecies\b|number\.optpao\b")


def read_pao(source: Source) -> Listing:
    """Every function of the file, by l and then by column."""
    keys = Keywords(source)
    lmax = keys["PAO.Lmax"].whole(1, "PAO.Lmax", high=MAX_AUXILIARY_L)
    count = keys["PAO.Mul"].whole(1, "PAO.Mul", 1, MAX_SHELLS)
    points = keys["grid.num.output"].whole(1, "grid.num.output", 4)
    shells = []
    for l in range(lmax + 1):
        name = f"pseudo.atomic.orbitals.L={l}"
        rows, opening = keys.block(name), keys[f"<{name}"]
        values = table(rows, count + 2)
        if len(rows) != points:
            raise opening.error(f"the table has {len(rows)} rows, but grid.num.output is {points}")
        check_ascending(values[:, 1], rows)
        for i in np.flatnonzero(~np.isclose(np.exp(values[:, 0].clip(max=99)), values[:, 1], 1e-3, 1e-6))[:1]:
            raise rows[i].error("a row must start with ln r and r, but these two do not agree")
        shells += [tabulated(opening.place, l, values[:, 1], column) for column in values.T[2:]]
    element = element_of_number(keys["AtomSpecies"].real(1)) if "AtomSpecies" in keys else None
    return Listing(
        shells, element=element, pseudo=True, holds="f", norm_slack=_NORM_SLACK, norm_advice=_NORM_ADVICE
    )
