"""The second stage alone, on water: ``verdi run calculations/build_overlaps.py [TRANSFORMS]``.

Without the number of a node, it runs the first stage's script for one.
"""

import runpy
import sys
from pathlib import Path

from aiida import orm
from aiida.plugins import CalculationFactory
from ase.build import molecule

from aiida_liberi.calculations import local_code
from aiida_liberi.workflows import run_here

if sys.argv[1:]:
    transforms = orm.load_node(sys.argv[1])
else:
    transforms = runpy.run_path(Path(sys.argv[0]).with_name("transform_orbitals.py"))["transforms"]

builder = CalculationFactory("liberi.build_overlaps").get_builder()
builder.code = local_code()
builder.structure = orm.StructureData(ase=molecule("H2O"))
builder.transforms = transforms
builder.settings = orm.Dict({"tolerance": 1e-6, "centers": "C3"})

node = run_here(builder)
if not node.is_finished_ok:
    raise SystemExit(node.exit_message)

overlaps, report = node.outputs.overlaps, node.outputs.report
print(f"{report['pairs']} pairs, {report['distinct_pairs']} distinct, up to l = {report['highest_order']}")
print(f"Next: verdi run calculations/integrate.py {overlaps.pk}")
