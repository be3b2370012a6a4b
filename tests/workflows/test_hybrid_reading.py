"""A builder that is given a path checks the run before it makes a node of it."""

import pytest

from aiida_liberi import InputError
from aiida_liberi.workflows import GapConvergenceWorkChain, HybridWorkChain
from tests.formats.runs import writers

pytestmark = pytest.mark.usefixtures("profile")


@pytest.mark.parametrize("workchain", [HybridWorkChain, GapConvergenceWorkChain])
def test_a_wrong_overlap_is_refused_before_any_job(tmp_path, monkeypatch, workchain):
    true_block = writers.block
    monkeypatch.setattr(writers, "block", lambda bond, code: true_block(1.1 * bond, code))
    matrix = writers.write("old CSR", tmp_path, writers.model("chain"))
    with pytest.raises(InputError, match="its overlap matrix differs"):
        workchain.get_builder_from_protocol(matrix)
