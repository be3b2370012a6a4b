"""The third stage alone, with a screened kernel: ``verdi run calculations/integrate.py [OVERLAPS]``.

Without the number of a node, it runs the second stage's script for one.
"""

import runpy
import sys
from pathlib import Path

from aiida import orm
from aiida.plugins import CalculationFactory

from aiida_liberi.calculations import local_code
from aiida_liberi.workflows import run_here

if sys.argv[1:]:
    overlaps = orm.load_node(sys.argv[1])
else:
    overlaps = runpy.run_path(Path(sys.argv[0]).with_name("build_overlaps.py"))["overlaps"]

builder = CalculationFactory("liberi.integrate").get_builder()
builder.code = local_code()
builder.overlaps = overlaps
builder.settings = orm.Dict({"tolerance": 1e-6, "omega": 0.11})
builder.metadata.options.memory_mb = 256

node = run_here(builder)
if not node.is_finished_ok:
    raise SystemExit(node.exit_message)

integrals, report = node.outputs.integrals, node.outputs.report
print(f"{report['integrals']} integrals in the node {integrals.pk}, good to {report['error_estimate']:.0e}")
print(f"(00|00) = {integrals.get_value(0, 0, 0, 0):.7f} hartree")
