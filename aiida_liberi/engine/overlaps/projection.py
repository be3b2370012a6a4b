"""The compiled loops that sample two atoms' orbitals on spheres, multiply them, and project on Θ_LM."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.grid import LARGEST_RULE
from aiida_liberi.engine.overlaps.radial import Pieces
from aiida_liberi.engine.simd.compiled import compiled, inner
from aiida_liberi.engine.simd.matrices import DOUBLE, IN_ORDER, move, product, routines
from aiida_liberi.engine.simd.memory import address_of, flush_denormals, restore_denormals
from aiida_liberi.engine.simd.scratch import Scratch
from aiida_liberi.engine.special.harmonics import fill_legendre, gauss_legendre

# The share of the degrees of two polynomials that a rule integrates. Their highest terms are small, and so the
# product of those may be left out.
DEGREE_SHARE = 0.8

_VECTOR = 8  # doubles in the widest vector of any processor
_CHUNK = 128  # points that are sampled together, unless one sphere has more
_SMALL_RULE, _RULE_STEP = 16, 4  # from this size on, only every fourth Gauss rule is used

_scratch = Scratch()


class Atom(NamedTuple):
    """The orbitals of one atom, the shells among them that are sampled, and the z of its nucleus."""

    pieces: Pieces
    shells: IntArray
    height: float


class Rows(NamedTuple):
    """The radial rows of a `Layout`."""

    channels: IntArray
    scales: FloatArray
    row_start: IntArray


class _Points(NamedTuple):
    """The nodes of all spheres, one after another. Sphere n has those from `starts[n]` to `starts[n + 1]`."""

    r: FloatArray
    u: FloatArray  # cos θ
    weights: FloatArray
    starts: IntArray


class _Work(NamedTuple):
    """Scratch arrays. Each has room for whole vectors at the ends of its rows."""

    geometry: FloatArray  # [quantity, point], as seen from one nucleus
    harmonics: FloatArray  # [m, l, point] of one atom
    left: FloatArray  # [channel, point]
    right: FloatArray
    products: FloatArray  # [row, point]
    products_by_point: FloatArray  # [point, row]
    theta: FloatArray  # [M, L, point], with the weights
    theta_by_point: FloatArray  # [point, M × orders + L]
    by_sphere: FloatArray  # [sphere, L, row], for one vector of spheres
    by_row: FloatArray  # [row, sphere], for one L of those


def project(
    left: Atom, right: Atom, rows: Rows, radii: FloatArray, degrees: FloatArray, lmax: int
) -> FloatArray:
    """scale × ∫ (left channel)(right channel) Θ_LM du on each sphere, as [L, row, sphere].

    A sphere's rule integrates its own one of `degrees` in u = cos θ, and the atoms' polynomials on top of that.
    """
    arcs = len(left.pieces.kinks) + len(right.pieces.kinks) + 1
    most = int(2 * degrees.sum()) + len(radii) * (2 * (left.pieces.degree + right.pieces.degree) + 16 * arcs)
    r, u, weights = _scratch("points", 3 * most).reshape(3, most)
    points = _Points(r, u, weights, np.zeros(len(radii) + 1, np.int64))
    largest = _fill_points(left, right, radii, degrees, _rules(), np.empty(arcs + 1), points)
    chunk, count, orders = _whole(max(largest, _CHUNK)) + _VECTOR, len(rows.scales), lmax + 1
    top, width, ms = (
        max(*left.pieces.l.tolist(), *right.pieces.l.tolist()) + 1,
        _whole(count) + _VECTOR,
        len(rows.row_start) - 1,
    )
    shapes = (
        (5, chunk),
        (top, top, chunk),
        (top * len(left.pieces.l), chunk),
        (top * len(right.pieces.l), chunk),
        (count, chunk),
        (chunk, width),
        (ms, orders, chunk),
        (chunk, _whole(ms * orders)),
        (_VECTOR, orders, width),
        (count, _VECTOR),
    )
    work = _Work(
        *(
            _scratch(name, math.prod(shape)).reshape(shape)
            for name, shape in zip(_Work._fields, shapes, strict=True)
        )
    )
    work.theta[:, :ms] = 0.0  # Θ_LM for L < M
    values = np.empty((orders, count, len(radii)))
    _project(routines()[DOUBLE], left, right, rows, points, work, values)
    return values


def _whole(count: int) -> int:
    return -(-count // _VECTOR) * _VECTOR


@cache
def _rules() -> FloatArray:
    """Gauss-Legendre rules as [count, node or weight, i]."""
    rules = np.zeros((LARGEST_RULE + 1, 2, LARGEST_RULE))
    for count in (*range(1, _SMALL_RULE), *range(_SMALL_RULE, LARGEST_RULE + 1, _RULE_STEP)):
        rules[count, :, :count] = gauss_legendre(count)
    return rules


@inner
def _arc_degree(atom: Atom, r: float, low: float, high: float) -> float:
    """The degree in u that an atom's polynomials seem to have on the arc of a sphere from u = `low` to `high`."""
    z, square = atom.height, atom.pieces.knots[-1] ** 2
    first = min(max((r * r + z * z - 2 * r * z * low) / square, 0.0), 1.0)
    last = min(max((r * r + z * z - 2 * r * z * high) / square, 0.0), 1.0)
    return atom.pieces.degree * abs(math.sqrt(first * (1 - last)) - math.sqrt(last * (1 - first)))


@inner
def _fill_edges(left: Atom, right: Atom, r: float, edges: FloatArray) -> int:
    """Write the u at which a sphere crosses a kink, ascending, over the range that both atoms reach. Count them."""
    low, high, count = -1.0, 1.0, 0
    for atom in (left, right):
        z, kinks = atom.height, atom.pieces.kinks
        if z != 0:
            for i in range(len(kinks)):
                edges[count] = (r * r + z * z - kinks[i] * kinks[i]) / (2 * r * z)
                count += 1
            low, high = (max(low, edges[count - 1]), high) if z > 0 else (low, min(high, edges[count - 1]))
    edges[count], edges[count + 1] = low, high
    for i in range(count + 2):
        value, j = max(min(edges[i], high), low), i
        while j > 0 and edges[j - 1] > value:
            edges[j] = edges[j - 1]
            j -= 1
        edges[j] = value
    return count + 2


@compiled
def _fill_points(
    left: Atom,
    right: Atom,
    radii: FloatArray,
    degrees: FloatArray,
    rules: FloatArray,
    edges: FloatArray,
    out: _Points,
) -> int:
    """Cover each sphere with Gauss panels in u that break at the kinks. Returns the most points that one has."""
    at = largest = 0
    for n in range(len(radii)):
        r, degree = radii[n], degrees[n]
        for e in range(_fill_edges(left, right, r, edges) - 1):
            if edges[e + 1] <= edges[e]:
                continue
            start, stop = math.acos(edges[e + 1]), math.acos(edges[e])
            # A whole sphere needs degree / 2 nodes; an arc needs π / 2 times its share of them.
            nodes = min(degree / 2 + 1, degree * (stop - start) / 4 + 3)
            own = _arc_degree(left, r, edges[e], edges[e + 1]) + _arc_degree(right, r, edges[e], edges[e + 1])
            nodes += DEGREE_SHARE * own / 2
            panels = 1 if nodes <= LARGEST_RULE else int(1.6 * nodes / (LARGEST_RULE - 8)) + 1
            count = math.ceil(nodes if panels == 1 else 1.6 * nodes / panels + 4)
            count = count if count < _SMALL_RULE else -(-count // _RULE_STEP) * _RULE_STEP
            for panel in range(panels):
                high = math.cos(start + (stop - start) * panel / panels)
                half = (high - math.cos(start + (stop - start) * (panel + 1) / panels)) / 2
                for i in range(count):
                    out.r[at], out.u[at] = r, high - half * (1 - rules[count, 0, i])
                    out.weights[at] = half * rules[count, 1, i]
                    at += 1
        out.starts[n + 1] = at
        largest = max(largest, at - out.starts[n])
    return largest


@inner
def _fill_channels(atom: Atom, r: FloatArray, u: FloatArray, work: _Work, out: FloatArray) -> None:
    """out[channel, i] = f Θ_l|m| of an atom's orbitals, at the points (r[i], u[i])."""
    pieces, geometry, count = atom.pieces, work.geometry, len(u)
    knots, cubics, radius = pieces.knots, pieces.cubics, pieces.knots[-1]
    distances, inverses, buckets, cosines, inside = (
        geometry[0],
        geometry[1],
        geometry[2],
        geometry[3],
        geometry[4],
    )
    per_root = (len(pieces.buckets) - 1) / math.sqrt(radius)
    for i in range(count):
        along = r[i] * u[i] - atom.height
        distance = math.sqrt(along * along + r[i] * r[i] * (1 - u[i] * u[i])) + 1e-300
        inverses[i], inside[i] = 1 / distance, 1.0 if distance <= radius else 0.0
        distances[i], cosines[i] = distance if distance <= radius else radius, along * inverses[i]
    for i in range(count):
        buckets[i] = math.sqrt(distances[i]) * per_root
    for i in range(count):
        interval = np.uint64(pieces.buckets[np.uint64(buckets[i])])
        while distances[i] > knots[interval + np.uint64(1)]:
            interval += np.uint64(1)
        t = distances[i] - knots[interval]
        for s in range(len(atom.shells)):
            n = np.uint64(atom.shells[s])
            value = cubics[interval, n, 1] + t * (cubics[interval, n, 2] + t * cubics[interval, n, 3])
            out[np.uint64(pieces.first_channel[n]), i] = cubics[interval, n, 0] + t * value
    fill_legendre(cosines[:count], inside, work.harmonics)
    for s in range(len(atom.shells)):
        shell = atom.shells[s]
        l, radial = pieces.l[shell], out[pieces.first_channel[shell]]
        for i in range(count if pieces.over_r[shell] else 0):
            radial[i] *= inverses[i]
        for m in range(1, l + 1):
            channel, theta = out[pieces.first_channel[shell] + m], work.harmonics[m, l]
            for i in range(count):
                channel[i] = radial[i] * theta[i]
        theta = work.harmonics[0, l]
        for i in range(count):
            radial[i] *= theta[i]


@inner
def _fill_factors(
    using: Any, left: Atom, right: Atom, rows: Rows, points: _Points, span: tuple[int, int], work: _Work
) -> None:
    """Fill `products_by_point` and `theta_by_point` for the points from span[0] to span[1]."""
    (first, last), (ms, orders, chunk) = span, work.theta.shape
    r, u = points.r[first:last], points.u[first:last]
    _fill_channels(left, r, u, work, work.left)
    _fill_channels(right, r, u, work, work.right)
    fill_legendre(u, points.weights[first:last], work.theta)
    for row in range(len(rows.scales)):
        a, b = work.left[rows.channels[row, 0]], work.right[rows.channels[row, 1]]
        scale, target = rows.scales[row], work.products[row]
        for i in range(len(u)):
            target[i] = scale * a[i] * b[i]
    to_products = address_of(work.products_by_point), work.products_by_point.shape[1], IN_ORDER
    move(
        using.transpose, (len(rows.scales), len(u)), to_products, (address_of(work.products), chunk, IN_ORDER)
    )
    to_theta = address_of(work.theta_by_point), work.theta_by_point.shape[1], IN_ORDER
    move(using.transpose, (ms * orders, len(u)), to_theta, (address_of(work.theta), chunk, IN_ORDER))


@compiled
def _project(
    using: Any, left: Atom, right: Atom, rows: Rows, points: _Points, work: _Work, values: FloatArray
) -> None:
    (orders, count, spheres), starts, mode = values.shape, points.starts, flush_denormals()
    (chunk, width), thetas = work.products_by_point.shape, work.theta_by_point.shape[1]
    by_row, first, following = (address_of(work.by_row), _VECTOR, IN_ORDER), 0, 0
    for n in range(spheres):
        if n == following:  # take as many further spheres as fit
            first = starts[n]
            while following < spheres and starts[following + 1] - first <= chunk - _VECTOR:
                following += 1
            _fill_factors(using, left, right, rows, points, (first, starts[following]), work)
        point, slot = starts[n] - first, n % _VECTOR
        # Each product spills over the rows of the next M, so the order matters.
        for m in range(len(rows.row_start) - 1):
            row = rows.row_start[m]
            product(
                using.product,
                (orders, rows.row_start[m + 1] - row, starts[n + 1] - starts[n]),
                (address_of(work.by_sphere) + slot * orders * width + row, width),
                (address_of(work.theta_by_point) + point * thetas + m * orders, thetas),
                (address_of(work.products_by_point) + point * width + row, width),
                False,
            )
        for l in range(orders if slot == _VECTOR - 1 or n == spheres - 1 else 0):
            source = address_of(work.by_sphere) + l * width, orders * width, IN_ORDER
            move(using.transpose, (slot + 1, count), by_row, source)
            target = address_of(values) + l * count * spheres + n - slot, spheres, IN_ORDER
            move(using.copy, (count, slot + 1), target, by_row)
    restore_denormals(mode)
