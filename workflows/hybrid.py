"""The HSE06 gap and bands of a finished PBE run: ``verdi run workflows/hybrid.py RUN [BASIS_DIR]``.

It prints the gaps and writes hybrid.html.
"""

import sys

from aiida.plugins import WorkflowFactory

import aiida_liberi as liberi
from aiida_liberi.report.hybrid import write_files
from aiida_liberi.workflows import run_here

if not sys.argv[1:]:
    raise SystemExit("Name a run of OpenMX, SIESTA or ABACUS: its matrix file, its input or its folder.")

run = liberi.read_run(*sys.argv[1:3])
builder = WorkflowFactory("liberi.hybrid").get_builder_from_protocol(run, "hse06")

node = run_here(builder)  # or aiida.engine.submit(builder), for the daemon
if not node.is_finished_ok:
    raise SystemExit(node.exit_message)

before, after = node.outputs.hybrid.base.attributes.get_many(["gap_before_ev", "gap_ev"])
print(
    f"PBE gap = {before:.3f} eV, HSE06 gap = {after:.3f} eV. The BandsData is node {node.outputs.bands.pk}."
)
write_files(node.outputs.hybrid, "hybrid.html")
