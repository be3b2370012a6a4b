"""Run an integrate job on the overlaps of a stored result, whose UUID is the second argument."""

import sys

import aiida
from aiida import orm
from aiida.plugins import WorkflowFactory
from common import OMEGA, TOLERANCE, save

from aiida_liberi.calculations import local_code
from aiida_liberi.workflows import run_here

aiida.load_profile()
builder = WorkflowFactory("liberi.integrate").get_builder()
builder.integrate.code = local_code()
builder.integrate.overlaps = orm.load_node(sys.argv[2]).creator.inputs.overlaps
builder.integrate.settings = orm.Dict({"tolerance": TOLERANCE, "omega": OMEGA})
builder.integrate.metadata.options.workers = 1
save(run_here(builder).outputs.integrals.get_array())
