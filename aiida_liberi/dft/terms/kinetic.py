"""The kinetic energy."""

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.terms.two_centre import TwoCentreTables
from aiida_liberi.engine.system import System


def kinetic_matrix(system: System, pattern: Pattern) -> Blocks:
    """T on some links."""
    tables = TwoCentreTables(system.bases.values())
    symbols = np.array(system.symbols)
    bonds = pattern.bonds(system)
    lengths = np.linalg.norm(bonds, axis=1)
    matrix = Blocks.zeros(pattern, 1)
    for first, left in system.bases.items():
        for second, right in system.bases.items():
            are_these = (symbols[pattern.first] == first) & (symbols[pattern.second] == second)
            links = np.flatnonzero(are_these & (lengths < tables.radius(left) + tables.radius(right)))
            blocks = tables.blocks(left, right, bonds[links], kinetic=True)[1]
            elements = left.size * right.size
            matrix.values[0, pattern.starts[links, None] + np.arange(elements)] = blocks.reshape(-1, elements)
    return matrix
