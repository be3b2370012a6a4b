import numpy as np
import pytest

from aiida_liberi.stages.hybrid.loop import Loop
from aiida_liberi.stages.hybrid.options import HybridOptions
from aiida_liberi.stages.hybrid.solve import solve
from aiida_liberi.stages.parallel.resources import Resources
from tests.pyscf_runs import methyl


def test_a_killed_loop_goes_on_from_its_last_step_but_another_calculation_starts_anew(tmp_path, monkeypatch):
    usual, taken = Loop.step, []

    def step(self, last, checkpoint):
        taken.append(len(last.steps) if last else 0)
        if taken == [0, 1]:
            raise KeyboardInterrupt
        return usual(self, last, checkpoint)

    def solved(**options):
        options = HybridOptions(grid_step=0.45, **options)
        return solve(methyl()[1], options, Resources(workers=1), checkpoint=tmp_path / "checkpoint.h5")

    whole = solve(methyl()[1], HybridOptions(grid_step=0.45), Resources(workers=1))
    monkeypatch.setattr(Loop, "step", step)
    with pytest.raises(KeyboardInterrupt):
        solved()
    assert np.abs(solved().levels() - whole.levels()).max() < 4e-5
    assert taken[:4] == [0, 1, 1, 2]
    solved(self_consistent=False)
    assert taken[-1] == 0
