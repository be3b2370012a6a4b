from itertools import combinations_with_replacement

import numpy as np
import pytest

from aiida_liberi.engine.quartets.scatter import Scatter
from tests.libcint import SMALL, WATER, Twin


@pytest.mark.parametrize("packed", [False, True])
def test_blocks_land_in_the_order_and_with_the_signs_that_are_asked_for(packed):
    twin, random = Twin(*WATER, SMALL), np.random.default_rng(0)
    system, exact = twin.system, twin.integrals()
    order, signs = random.permutation(system.size), random.choice([-1.0, 1.0], system.size)
    pairs = [(0, 0), (0, 1), (2, 0), (1, 1), (1, 2), (2, 2)]
    atoms = np.reshape(list(combinations_with_replacement(pairs, 2)), (-1, 4))
    values = np.concatenate([exact[*(slice(*system.offsets[a : a + 2]) for a in row)] for row in atoms], None)
    expected = np.einsum("ijkl,i,j,k,l->ijkl", exact[np.ix_(*[order] * 4)], *[signs] * 4)
    if packed:
        square = expected[np.tril_indices(system.size)][:, *np.tril_indices(system.size)]
        expected = square[np.tril_indices(len(square))]
    out = np.full(expected.shape, np.nan)
    Scatter(system, out, order, signs)(atoms, values + random.normal(0, 1e-9, len(values)))
    assert np.abs(out - expected).max() < 1e-8
    if not packed:  # the noise must not break the symmetry
        assert all((out == out.transpose(axes)).all() for axes in [(1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)])
