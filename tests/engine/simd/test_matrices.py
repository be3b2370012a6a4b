import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding, ir
from numba import njit

from aiida_liberi.engine.simd.emit import SINGLE, Processor, emit_product, emit_transpose
from aiida_liberi.engine.simd.matrices import IN_ORDER, NUMBERS, move, product, products, routines
from aiida_liberi.engine.simd.memory import flush_denormals, location, restore_denormals

one_product = njit(lambda routine, shape, c, a, b, add: product(routine, shape, c, a, b, add))
batch = njit(lambda routine, shape, depths, c, a, b: products(routine, shape, depths, c, a, b))
moved = njit(lambda routine, shape, target, source: move(routine, shape, target, source))
in_both_precisions = pytest.mark.parametrize("precision", range(2), ids=["single", "double"])


def whole_numbers(precision, *shape):
    """Their products and sums are exact in either precision."""
    return np.random.default_rng(shape).integers(-9, 10, shape).astype(NUMBERS[precision])


@in_both_precisions
def test_products_of_every_shape_of_tile_match_numpy(precision):
    a, b = whole_numbers(precision, 5, 21), whole_numbers(precision, 5, 128)
    for rows, columns in np.ndindex(21, 100):
        c, operands = np.ones((22, 128), a.dtype), ((location(a), 21), (location(b), 128))
        add = bool((rows + columns) % 2)
        one_product(routines()[precision]["product"], (rows, columns, 5), (location(c), 128), *operands, add)
        assert (c[:rows, :columns] == add + a[:, :rows].T @ b[:, :columns]).all()
        assert (c[rows:] == 1).all()
        assert (c[:, columns + 15 :] == 1).all()


@in_both_precisions
@pytest.mark.parametrize("columns", [1, 7, 13, 70])
def test_a_batch_has_its_own_depths_and_may_be_packed(precision, columns):
    a, b = whole_numbers(precision, 3, 6, 11), whole_numbers(precision, 3, 6, 96)
    limits, c = np.array([[0, 6], [3, 5], [0, 0]]), np.ones((3, 11 * columns + 16), a.dtype)
    operands = (location(c), columns, c.shape[1]), (location(a), 11, 66), (location(b), 96, 576)
    batch(routines()[precision]["product"], (3, 11, columns), (1, 0, location(limits)), *operands)
    for n, depths in enumerate([slice(1, 6), slice(3, 5), slice(0)]):
        assert (c[n, :-16] == (a[n, depths].T @ b[n, depths, :columns]).ravel()).all()


@in_both_precisions
@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (17, 16), (33, 21)])
def test_rows_are_copied_converted_and_transposed_in_any_order(precision, shape):
    random, using = np.random.default_rng(0), routines()[precision]
    first, second = random.permutation(48), random.permutation(48)
    rows, columns = shape
    kinds = {"copy": (precision,) * 2, "from_double": (1, precision), "to_double": (precision, 1)}
    for name, (before, after) in kinds.items():
        source, target = whole_numbers(before, 48, 48), np.zeros((48, 48), NUMBERS[after])
        moved(using[name], shape, (location(target), 48, location(first)), (location(source), 48, IN_ORDER))
        expected = np.zeros((48, 48))
        expected[first[:rows], :columns] = source[:rows, :columns]
        assert (target == expected).all()
    source, target = whole_numbers(precision, 48, 48), np.zeros((48, 48), NUMBERS[precision])
    matrices = (location(target), 48, location(first)), (location(source), 48, location(second))
    moved(using["transpose"], shape, *matrices)
    assert (target[first[:columns], :rows] == source[second[:rows], :columns].T).all()
    assert not target[first[columns:]].any()


def test_denormals_come_back_after_a_kernel():
    njit(lambda: restore_denormals(flush_denormals()))()
    assert np.float64(1e-300) * 1e-20 > 0


@pytest.mark.parametrize(
    ("triple", "features", "expected"),
    [
        ("x86_64-unknown-linux-gnu", "+avx,+avx2,+avx512f", (64, 32)),
        ("x86_64-unknown-linux-gnu", "+avx,+avx2,-avx512f", (32, 16)),
        ("x86_64-unknown-linux-gnu", "", (16, 16)),
        ("arm64-apple-darwin23.0.0", "+neon", (16, 32)),
    ],
)
def test_the_vectors_are_those_of_the_target(triple, features, expected):
    assert Processor.of(triple, features) == expected


@pytest.mark.system
def test_the_routines_compile_to_arm_s_vector_instructions():
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    triple, module = "aarch64-unknown-linux-gnu", ir.Module()
    try:
        machine = binding.Target.from_triple(triple).create_target_machine()
    except RuntimeError:
        pytest.skip("this LLVM was built without ARM")
    for emit in (emit_product, emit_transpose):
        emit(module, Processor.of(triple, "+neon"), SINGLE).linkage = ""
    assembly = machine.emit_assembly(binding.parse_assembly(str(module)))
    assert "fmla" in assembly
    assert "zip1" in assembly


@pytest.mark.system
@pytest.mark.skipif(routines()["lanes"][1] < 4, reason="this processor has the narrowest vectors already")
@pytest.mark.parametrize("features", ["+avx", ""])
def test_the_routines_work_with_narrower_vectors(features, tmp_path):
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not system", __file__]
    assert subprocess.run(command, env=os.environ | target, check=False).returncode == 0
