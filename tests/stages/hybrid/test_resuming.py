import numpy as np
import pytest

from aiida_liberi.stages.hybrid import exchange
from aiida_liberi.stages.hybrid.loop import Loop
from aiida_liberi.stages.hybrid.options import HybridOptions
from aiida_liberi.stages.hybrid.solve import solve
from aiida_liberi.stages.parallel import checkpoint
from aiida_liberi.stages.parallel.resources import Resources
from tests.pyscf_runs import crystal, methyl
from tests.supercells import transformed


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


@pytest.mark.filterwarnings("ignore:the gap may be off")
def test_a_build_that_is_killed_goes_on_and_no_later_build_takes_its_sums(tmp_path, monkeypatch):
    run, options = (
        transformed(crystal()[1], np.diag([3, 1, 1])),
        HybridOptions(kmesh=(3, 8, 8), grid_step=0.45, symmetry=False),
    )
    usual, shares = exchange._share, []

    def share(tasks, task):
        shares.append(task)
        if len(shares) == 5:  # the third bra of the second build
            raise KeyboardInterrupt
        return usual(tasks, task)

    whole = solve(run, options, Resources(workers=1))
    monkeypatch.setattr(exchange, "_share", share)
    monkeypatch.setattr(checkpoint, "_SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_SHARE", 1e9)
    with pytest.raises(KeyboardInterrupt):
        solve(run, options, Resources(workers=1), checkpoint=tmp_path / "checkpoint.h5")
    resumed = solve(run, options, Resources(workers=1), checkpoint=tmp_path / "checkpoint.h5")
    assert shares[:15] == [0, 1, 0, 1, 2, 2, 3, 4, 5, 0, 1, 2, 3, 4, 5]
    assert np.abs(resumed.levels() - whole.levels()).max() < 4e-5
