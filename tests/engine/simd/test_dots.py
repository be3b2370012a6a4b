import numba
import numpy as np
import pytest

from aiida_liberi.engine.simd.dots import add_dots, copy_vectors
from aiida_liberi.engine.simd.memory import address_of


@numba.njit
def dots(c, a, b, length):
    count, rows, width = a.shape
    left = address_of(a), width, rows * width
    right = address_of(b), width, b.shape[1] * width
    add_dots((rows, b.shape[1], count, length), (address_of(c), c.shape[1]), left, right)
    copy_vectors(address_of(a), address_of(b), length)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (2, 7), (13, 4), (16, 19)])
def test_dot_products_of_the_first_columns_are_added_and_nothing_else_is_touched(rows, columns):
    random = np.random.default_rng(rows)
    a, b, c = (
        random.normal(size=s).astype(np.float32)
        for s in ((3, rows, 48), (3, columns, 48), (rows, columns + 1))
    )
    expected, first_row = c.copy(), np.append(b[0, 0, :32], a[0, 0, 32:])
    expected[:, :-1] += np.einsum("nip,njp->ij", a[..., :32], b[..., :32])
    dots(c, a, b, 32)
    assert c == pytest.approx(expected, abs=1e-4)
    assert (a[0, 0] == first_row).all()
