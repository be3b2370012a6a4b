"""A convergence study: ``verdi run workflows/convergence.py [STRUCTURE [BASIS]]``. By default, of water.

It prints the table and writes study.html.
"""

import sys
from pathlib import Path

import ase.io
from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_liberi.report.study import write_report
from aiida_liberi.report.table import text_table
from aiida_liberi.workflows import run_here

path = sys.argv[1] if sys.argv[1:] else Path(sys.argv[0]).with_name("water.xyz")
basis = sys.argv[2:] or "gpaw:dzp"

structure = orm.StructureData(ase=ase.io.read(path))
over = {"lmax_gl": None, "ngl": [24, 32, 48, 64]}  # None: until it converges
builder = WorkflowFactory("liberi.convergence").get_builder_from_protocol(structure, basis, "fast", over=over)

node = run_here(builder)  # or aiida.engine.submit(builder), for the daemon
if "study" in node.outputs:
    print(text_table(node.outputs.study.get_dict()))
    write_report(node, "study.html")
if not node.is_finished_ok:
    raise SystemExit(node.exit_message)
print(f"Recommended: {node.outputs.settings.get_dict()}")
