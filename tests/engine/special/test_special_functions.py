import mpmath
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from aiida_liberi.engine.simd import lanes
from aiida_liberi.engine.special.bessel import spherical_bessel
from aiida_liberi.engine.special.harmonics import frame_along, real_harmonics, rotation_matrices


def unit_vectors(count):
    vectors = np.random.default_rng(0).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


@pytest.mark.parametrize("lmax", [0, 1, 20, 128])
def test_bessel_functions_match_mpmath(lmax):
    x = np.array([1e-6, 0.3, np.pi, 4.493409457909064, 19.5, 20.0, 127.9, 3000.0])
    orders = sorted({0, lmax // 2, lmax})
    exact = [
        [float(mpmath.sqrt(mpmath.pi / (2 * v)) * mpmath.besselj(l + 0.5, v)) for v in x] for l in orders
    ]
    assert spherical_bessel(lmax, x)[orders] == pytest.approx(np.array(exact), rel=1e-11, abs=1e-15)


def test_only_the_lowest_bessel_function_is_left_at_zero():
    assert spherical_bessel(3, np.zeros(1))[:, 0].tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("l", [0, 1, 2, 5, 40])
def test_real_harmonics_are_scipys_without_the_condon_shortley_sign(l):
    points = unit_vectors(7)
    theta, phi = np.arccos(points[:, 2]), np.arctan2(points[:, 1], points[:, 0])
    for m, ours in enumerate(real_harmonics(l, points), -l):
        value = sph_harm_y(l, abs(m), theta, phi) * (-1) ** m * (np.sqrt(2) if m else 1)
        assert ours == pytest.approx(value.imag if m < 0 else value.real, abs=1e-12)


@pytest.mark.parametrize("angles", [(0.3, 1.1, -2.0), (0.4, 0, 0.2), (0.4, np.pi, 0.9), (1.0, 1e-9, 2.0)])
def test_rotation_matrices_rotate_the_harmonics(angles):
    frame, points = Rotation.from_euler("ZYZ", angles).as_matrix(), unit_vectors(5)
    for l, matrix in enumerate(rotation_matrices(frame, 64)):
        if l in (0, 1, 2, 7, 64):
            assert matrix @ real_harmonics(l, points @ frame) == pytest.approx(
                real_harmonics(l, points), abs=1e-11
            )


@pytest.mark.parametrize("axis", [(0, 0, 2), (0, 0, -2), (1e-200, 0, -1), (1, -2, 3)])
def test_a_frame_is_a_rotation_with_its_z_along_the_axis(axis):
    frame = frame_along(*map(float, axis))
    assert frame.T @ frame == pytest.approx(np.eye(3))
    assert np.linalg.det(frame) == pytest.approx(1)
    assert frame[:, 2] == pytest.approx(axis / np.linalg.norm(axis))


@pytest.mark.parametrize(
    ("rows", "columns", "depth"), [(1, 1, 1), (2, 3, 0), (3, 4, 5), (7, 10, 6), (5, 9, 2)]
)
def test_products_of_vectors_match_einsum(rows, columns, depth):
    random = np.random.default_rng(1)
    a, b, plain = (
        random.random((rows, depth, 4)),
        random.random((columns, depth, 4)),
        random.random((rows, depth)),
    )
    left, right = (lanes.address(a), 4 * depth, 4), (lanes.address(b), 4 * depth, 4)
    product = np.einsum("ipv,jpv->ijv", a, b)
    for function, first, expected in [
        (lanes.multiply, left, product),
        (lanes.combine, (lanes.address(plain), depth, 1), np.einsum("ip,jpv->ijv", plain, b)),
        (lanes.dot_add, left, 1 + product.sum(axis=2)),
    ]:
        out = np.ones(expected.shape)
        function(rows, columns, depth, (lanes.address(out), out[0].size, out[0, 0].size), first, right)
        assert out == pytest.approx(expected)
