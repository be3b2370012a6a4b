"""All integrals of a molecule: ``verdi run workflows/eri.py [STRUCTURE [BASIS]]``. By default, water."""

import sys
from pathlib import Path

import ase.io
from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_liberi.workflows import run_here

path = sys.argv[1] if sys.argv[1:] else Path(sys.argv[0]).with_name("water.xyz")
basis = sys.argv[2:] or "gpaw:dzp"

structure = orm.StructureData(ase=ase.io.read(path))
builder = WorkflowFactory("liberi.eri").get_builder_from_protocol(structure, basis, "balanced")

node = run_here(builder)  # or aiida.engine.submit(builder), for the daemon
if not node.is_finished_ok:
    raise SystemExit(node.exit_message)

integrals, report = node.outputs.integrals, node.outputs.report
print(f"{report['integrals']} integrals in the node {integrals.pk}, good to {report['error_estimate']:.0e}")
print(f"(00|00) = {integrals.get_value(0, 0, 0, 0):.7f} hartree")
