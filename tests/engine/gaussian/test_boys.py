import mpmath
import numpy as np
import pytest

from aiida_liberi.engine.gaussian.boys import MAX_ORDER, boys_table, fill_boys

X = np.array([0, 1e-12, 1e-3, 0.0624, 0.0626, 0.7, 3.3, 11.0625, 25.9, 47.31, 87.99, 88.0, 130.0, 1e4, 1e9])


@pytest.mark.parametrize(("low", "count"), [(0, MAX_ORDER + 1), (0, 1), (6, 3), (MAX_ORDER, 1)])
def test_the_boys_function_equals_mpmath_s(low, count):
    out = np.empty((count, len(X)))
    fill_boys(boys_table(), X, low, count, out)
    with mpmath.workdps(30):
        exact = [
            [float(mpmath.hyp1f1(m + 0.5, m + 1.5, -x) / (2 * m + 1)) for x in X]
            for m in range(low, low + count)
        ]
    np.testing.assert_allclose(out, exact, rtol=1e-14)
