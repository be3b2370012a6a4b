"""Find stored integrals, or compute them if there are none: ``verdi run workflows/queries.py``."""

import sys
from pathlib import Path

import aiida_liberi as liberi
from aiida_liberi.data import Query
from aiida_liberi.data.functions import function_indices, function_labels
from aiida_liberi.workflows import find_or_compute

water = liberi.read_system(Path(sys.argv[0]).with_name("water.xyz"), "gpaw:dzp")
integrals = find_or_compute(water, tolerance=1e-5)

for row in Query(formula="H2O", accuracy=1e-5).rows():
    print(
        f"node {row['pk']}: {row['formula']} in {', '.join(row['basis_names'])}, {row['error_estimate']:.0e}"
    )

indices = function_indices(water, ["O1:2px", "H1:1s", "O1:2px", "H2:1s"])
print(f"(O1:2px H1:1s|O1:2px H2:1s) = {integrals.get_value(*indices):.6f} hartree")

names = function_labels(water)
with integrals.open() as file:
    for value, indices, _cells in file.largest(3):
        print("({} {}|{} {})".format(*(names[n] for n in indices)), f"= {value:.6f}")
