"""What is left of a job: its node, its log, and its place in the cache."""

import errno
import fcntl
from contextlib import contextmanager

import numpy as np
import pytest
from aiida import orm
from aiida.manage import get_manager
from aiida.tools.visualization import Graph

from aiida_liberi import InputWarning
from aiida_liberi.calculations import IntegrateCalculation, local_code
from aiida_liberi.calculations.integrity import is_damaged
from aiida_liberi.calculations.node import StageNode
from aiida_liberi.cli.launch import common_inputs
from aiida_liberi.cli.options.jobs import JobChoice
from aiida_liberi.formats.systems.loading import load_system
from aiida_liberi.workflows import EriWorkChain, find_or_compute, run_here
from aiida_liberi.workflows.inputs import builder_of
from aiida_liberi.workflows.jobs import jobs_of
from tests.jobs import TWIN, exact, faulty_code, water_run, write_water

pytestmark = pytest.mark.usefixtures("profile")


def test_a_job_is_a_plain_calcjob_node_and_is_drawn_as_one():
    job = jobs_of(water_run())[-1]
    assert job.node_type == "process.calculation.calcjob.CalcJobNode."
    graph = Graph()
    graph.add_node(job)
    assert "shape=rectangle" in graph.graphviz.source
    # So a job on the default resources stays in the cache through `verdi node rehash`.
    assert orm.load_node(job.pk).base.caching.compute_hash() == job.base.caching.get_hash()


def test_a_job_node_of_the_first_release_still_opens():
    (old := StageNode()).set_process_state("killed")
    node = orm.load_node(old.store().seal().pk)
    assert node.node_type == "process.calculation.calcjob.liberi.StageNode."
    assert isinstance(node, orm.CalcJobNode)


def test_the_log_says_what_ran_where_and_what_came_of_it():
    job = jobs_of(water_run())[-1]
    log = job.outputs.retrieved.get_object_content(job.get_option("output_filename"))
    for fact in (
        "aiida-liberi 0.",
        "integrate",
        "tolerance = 1e-06",
        "workers",
        "tasks",
        "error estimate",
        "14706",
    ):
        assert fact in log


@pytest.mark.system
def test_the_structure_file_is_kept_in_the_graph_but_not_in_any_hash(code, tmp_path):
    words = write_water(tmp_path)
    loaded, choice = load_system(words[0], words[2::2]), JobChoice(None, None, None, None, None, None, True)
    for comment in ("water", "the same water"):
        words[0].write_text(words[0].read_text().replace("water", comment))
        node = run_here(builder_of(EriWorkChain, common_inputs(loaded, orm.Dict(), code, choice, words[0])))
    kept = node.inputs.structure_file
    assert (kept.filename, kept.get_content("rb")) == ("water.xyz", words[0].read_bytes())
    assert all(job.base.caching.is_created_from_cache for job in jobs_of(node))


@contextmanager
def damaged(node, packed):
    """Flip a byte in the middle of a node's stored file. A packed one is first moved to a pack, with all others."""
    content = node.base.repository.get_object_content("data.h5", "rb")
    with get_manager().get_profile_storage().get_repository()._container as container:
        if packed:
            container.pack_all_loose()
            container.clean_storage()
        files = list(container.get_folder().glob("packs/*" if packed else "loose/*/*"))
    (path,) = (path for path in files if content in path.read_bytes())
    stored = bytearray(path.read_bytes())
    place = stored.index(content) + len(content) // 2
    stored[place] ^= 0xFF
    path.write_bytes(stored)
    yield
    with path.open("r+b") as file:  # other tests share the profile
        file.seek(place)
        file.write(content[len(content) // 2 :][:1])


@pytest.mark.parametrize(("packed", "omega"), [(False, 0.61), (True, 0.62)])
def test_a_damaged_result_is_computed_again(packed, omega):
    water_run()
    first = find_or_compute(TWIN.system, omega=omega, options={"workers": 1})
    assert first.creator.base.caching.is_valid_cache
    with damaged(first, packed):
        assert is_damaged(first)
        with pytest.warns(InputWarning, match=f"node {first.pk} is damaged"):
            second = find_or_compute(TWIN.system, omega=omega, options={"workers": 1})
        assert not second.creator.base.caching.is_created_from_cache
        assert not is_damaged(second)
        np.testing.assert_allclose(second.get_array(), exact(omega), atol=1e-6, rtol=0)


@pytest.mark.parametrize("fault", ["another version", "other results", "the first release"])
def test_another_release_is_named_and_refused_if_its_numbers_could_differ(tmp_path, fault):
    inputs = {"code": faulty_code(tmp_path, fault), "overlaps": water_run().outputs.overlaps}
    job = run_here(builder_of(IntegrateCalculation, inputs))
    if fault == "another version":
        assert "has aiida-liberi 9.9" in job.outputs.report["warnings"][0]
    else:
        assert job.exit_status == IntegrateCalculation.exit_codes.ERROR_INVALID_INPUT.status
        assert "numbers can differ" in job.exit_message
        assert "integrals" not in job.outputs


def test_a_file_system_without_locks_does_not_stop_the_set_up(code, monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", missing)
    monkeypatch.setattr(fcntl, "lockf", missing)
    assert local_code().pk == code.pk
