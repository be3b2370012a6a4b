from functools import partial

import numpy as np
import pytest
from aiida import engine, orm
from aiida.plugins import WorkflowFactory
from ase.build import molecule

from aiida_liberi import InputError, System
from aiida_liberi.data import BasisData
from aiida_liberi.workflows import EriWorkChain, run_here
from aiida_liberi.workflows.jobs import jobs_of
from tests.jobs import TWIN, exact, water_run

pytestmark = pytest.mark.usefixtures("profile")


def cached(node):
    return [job.base.caching.is_created_from_cache for job in jobs_of(node)]


def test_the_three_jobs_give_libcints_integrals():
    node = water_run()
    stages = [job.process_type.rpartition(":")[2] for job in jobs_of(node)]
    assert stages == ["liberi.transform_orbitals", "liberi.build_overlaps", "liberi.integrate"]
    np.testing.assert_allclose(node.outputs.integrals.get_array(), exact(), atol=1e-6, rtol=0)


def test_a_rerun_on_other_resources_is_a_cache_hit():
    water_run()
    resources = {"num_machines": 1, "num_mpiprocs_per_machine": 1, "num_cores_per_mpiproc": 2}
    options = {"workers": 1, "memory_mb": 64, "cluster": "local", "resources": resources}
    node = engine.run_get_node(EriWorkChain.get_builder_from_protocol(TWIN.system, options=options)).node
    assert cached(node) == [True, True, True]


def test_the_daemon_reruns_only_the_stage_that_reads_a_changed_setting(daemon):
    water_run()
    builder = WorkflowFactory("liberi.eri").get_builder_from_protocol(TWIN.system, settings={"omega": 0.3})
    node = engine.submit(builder, wait=True, wait_interval=0.2)
    assert cached(node) == [True, True, False]
    np.testing.assert_allclose(node.outputs.integrals.get_array(), exact(0.3), atol=1e-6, rtol=0)
    assert jobs_of(node)[-1].outputs.remote_folder.is_cleaned


def test_a_label_that_is_shell_code_stays_text(tmp_path):
    label, basis = f"H'; touch {tmp_path}/a; $(touch {tmp_path}/b)\"", TWIN.system.bases["H"]
    system = System([label, "H"], TWIN.system.positions[1:], {label: basis, "H": basis}, ghosts=[1])
    builder = EriWorkChain.get_builder_from_protocol(system)
    builder.metadata.label = builder.integrate.metadata.label = label[-200:]
    node = run_here(builder)
    back, hydrogens = node.outputs.integrals.get_system(), (slice(TWIN.system.offsets[1], None),) * 4
    assert (back.symbols, back.ghosts) == ((label, "H"), (1,))
    np.testing.assert_allclose(node.outputs.integrals.get_array(), exact()[hydrogens], atol=1e-6, rtol=0)
    assert all(
        "touch" not in job.base.repository.get_object_content("_aiidasubmit.sh") for job in jobs_of(node)
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("protocol", "tolerance"), [("fast", 1e-4), ("balanced", 1e-6), ("stringent", 1e-8)])
def test_protocols_set_the_tolerance(protocol, tolerance):
    assert (
        EriWorkChain.get_builder_from_protocol(TWIN.system, protocol=protocol).settings["tolerance"]
        == tolerance
    )


def test_bases_may_be_nodes_objects_or_names_for_kinds_or_elements():
    atoms = molecule("CH3OH")
    atoms.set_tags([0, 0, 1, 0, 0, 0])
    oxygen = BasisData.get_or_create(TWIN.system.bases["O"])
    bases = {"O": oxygen, "H": TWIN.system.bases["H"], "C": "gpaw:dzp", "N": "gpaw:dzp"}
    builder = EriWorkChain.get_builder_from_protocol(orm.StructureData(ase=atoms), bases)
    assert sorted(builder.bases) == ["C", "H", "H1", "O"]
    assert (builder.bases["O"].pk, builder.bases["H1"].pk) == (oxygen.pk, builder.bases["H"].pk)
    assert builder.bases["C"].get_original() is not None


def test_bad_inputs_are_refused_before_any_job():
    def refused(cause, change):
        builder = EriWorkChain.get_builder_from_protocol(TWIN.system)
        change(builder)
        with pytest.raises(InputError, match=cause):
            run_here(builder)

    crystal = orm.StructureData(ase=molecule("H2O", vacuum=3, pbc=True))
    count = orm.QueryBuilder().append(orm.ProcessNode).count()
    refused("no basis for H", lambda builder: builder.bases.pop("H"))
    refused("bases has 'Hh'", lambda builder: builder.bases.update(Hh=builder.bases["H"]))
    refused("crystal needs a screened kernel", lambda builder: builder.update(structure=crystal))
    refused(
        "integrate: .*not valid",
        lambda builder: builder.integrate.metadata.options.update(resources={"x": 1}),
    )
    with pytest.raises(InputError, match="did you mean 'tolerance'"):
        EriWorkChain.get_builder_from_protocol(TWIN.system, settings={"tolerence": 1e-5})
    with pytest.raises(InputError, match="protocol must be"):
        EriWorkChain.get_builder_from_protocol(TWIN.system, protocol="quick")
    assert orm.QueryBuilder().append(orm.ProcessNode).count() == count


def test_overrides_are_merged_into_the_builder_last():
    overrides = {
        "settings": {"omega": 0.1},
        "derivatives": True,
        "clean_workdir": orm.Bool(False),
        "integrate": {"metadata": {"options": {"memory_mb": 64}}},
    }
    build = partial(EriWorkChain.get_builder_from_protocol, TWIN.system, protocol="fast")
    builder = build(options={"workers": 2}, overrides=overrides)
    assert (builder.settings["omega"], builder.settings["tolerance"]) == (0.1, 1e-4)
    assert (builder.derivatives.value, builder.clean_workdir.value) == (True, False)
    assert (builder.integrate.metadata.options.memory_mb, builder.integrate.metadata.options.workers) == (
        64,
        2,
    )
    assert overrides["settings"] == {"omega": 0.1}
    for wrong, cause in (({"setings": {}}, "'settings'"), ({"settings": {"omgea": 1}}, "'omega'")):
        with pytest.raises(InputError, match=f"did you mean {cause}"):
            build(overrides=wrong)


def test_a_basis_may_be_a_single_file_node_with_or_without_a_selection():
    text = "[[shell]]\nl = 0\nexponents = [0.5]\n[[shell]]\nl = 1\nexponents = [0.7]\n"
    file, hydrogen = orm.SinglefileData.from_string(text, "h.toml"), orm.StructureData(ase=molecule("H2"))
    for choice, shells in (({"H": file}, "s1p1"), (file, "s1p1"), ({"H": (file, "s1")}, "s1")):
        node = EriWorkChain.get_builder_from_protocol(hydrogen, choice).bases["H"]
        assert (node.get_basis().composition, node.get_original()) == (shells, text.encode())
        assert node.base.attributes.get("original_name") == "h.toml"


def test_a_crystal_beyond_the_limits_is_refused_before_any_job():
    crystal = System(["H"], [[0, 0, 0]], TWIN.system.bases, cell=6 * np.eye(3))
    with pytest.raises(InputError, match="take an omega above"):
        run_here(EriWorkChain.get_builder_from_protocol(crystal, settings={"omega": 1e-4}))
