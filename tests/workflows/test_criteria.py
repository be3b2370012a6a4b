import pytest

from aiida_liberi import InputError
from aiida_liberi.engine.settings import Settings
from aiida_liberi.workflows import criteria

# (12|34) for l = 0 to 6, and its comparison value: Toyoda and Ozaki, J. Chem. Phys. 130, 124114, Table IV.
TABLE_IV, EXACT = [0.031420, 0.031420, 0.030647, 0.030647, 0.030684, 0.030684, 0.030681], 0.030683


def points(errors, tolerance=1e-5, values=None, work=None):
    values = values or range(len(errors))
    return [
        {"value": value, "error": error, "meets": error <= tolerance, "work": work[n] if work else n + 1}
        for n, (value, error) in enumerate(zip(values, errors, strict=True))
    ]


def sweep(setting, own, **fixed):
    return {"setting": setting, "fixed": fixed, "points": own, "best": criteria.best_of(setting, own)}


def test_two_equal_values_are_not_convergence():
    column = points([abs(value - EXACT) for value in TABLE_IV])
    assert [criteria.is_settled(column[:count]) for count in range(1, 8)] == [False] * 5 + [True] * 2
    assert criteria.best_of("lmax_gl", column[:4]) is None
    assert criteria.best_of("lmax_gl", column) == 4


def test_an_error_that_crosses_zero_by_chance_is_not_convergence():
    column = points([1e-3, 1e-7, 1e-4, 1e-6, 1e-7])
    assert not criteria.is_settled(column[:2])
    assert criteria.best_of("ngl", column[:3]) is None
    assert criteria.best_of("ngl", column) == 3


def test_an_open_sweep_gives_up_on_a_floor_but_not_on_a_slow_fall():
    assert criteria.is_settled(points([1e-2, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4]))
    assert not criteria.is_settled(points([1e-2 * 0.9**n for n in range(12)]))


@pytest.mark.parametrize(
    ("errors", "count"), [([], 8), ([1e-2, 1e-2], 8), ([2e-2, 2e-3], 4), ([2e-1, 1e-1], 8), ([1e-2, 1e-6], 1)]
)
def test_an_open_sweep_runs_no_more_points_at_once_than_it_is_likely_to_need(errors, count):
    assert criteria.points_ahead(points(errors), 1e-5, 8) == count


def test_of_alternatives_the_cheapest_that_meets_wins_and_the_error_breaks_a_tie():
    assert criteria.best_of("centers", points([1e-3, 5e-6, 1e-6], work=[1, 5, 9])) == 1
    assert criteria.best_of("centers", points([1e-3, 5e-6, 1e-6], work=[1, 500, 501])) == 2


def test_values_run_from_cheap_to_dear():
    assert criteria.checked_values("ngl", [48, 16, 48]) == [16, 48]
    assert criteria.checked_values("ri_threshold", [1e-6, 1e-3]) == [1e-3, 1e-6]


@pytest.mark.parametrize("tolerance", [1e-12, 1e-6, 0.1])
@pytest.mark.parametrize("setting", criteria.SWEEPABLE)
def test_every_ladder_holds_valid_values_in_order(setting, tolerance):
    ladder = criteria.ladder(setting, tolerance)
    assert len(ladder) > 1
    assert criteria.checked_values(setting, ladder) == ladder
    whole = [*criteria.below_ladder(setting, tolerance), *ladder]
    assert criteria.checked_values(setting, whole) == whole


@pytest.mark.parametrize("values", [[], 4, [4.5], [-1], [None]])
def test_bad_values_are_refused(values):
    with pytest.raises(InputError, match="lmax_gl"):
        criteria.checked_values("lmax_gl", values)


def test_the_reference_changes_only_the_stages_from_the_swept_setting_on():
    settings = Settings(tolerance=3e-5, sbt="log", centers="C1", lmax=9, ngl=20, omega=0.2)
    own = criteria.by_stage(settings)
    for setting, kept in (("ngrid", 0), ("centers", 1), ("lmax_gl", 2)):
        stages = criteria.reference_stages(settings, 3e-5, False, setting)
        assert [stages[stage] == own[stage] for stage in own] == [n < kept for n in range(3)]
        last = stages["integrate"]
        assert (last["tolerance"], last["omega"], last.get("ngl")) == (1e-6, 0.2, None)


def test_each_centre_gets_a_sweep_of_the_order_and_the_foundations_come_first():
    plan = criteria.plan_sweeps(["centers", "lmax_gl", "tolerance"], ["C1", "C3"])
    assert [(step["setting"], step["fixed"].get("centers")) for step in plan] == [
        ("tolerance", None),
        ("lmax_gl", "C1"),
        ("lmax_gl", "C3"),
    ]
    assert [step["setting"] for step in criteria.plan_sweeps(["ngl", "centers"], ["C1"])] == [
        "ngl",
        "centers",
    ]


def test_a_later_centres_sweep_starts_a_little_below_the_order_that_the_first_needed():
    first = sweep(
        "lmax_gl", points([1, 1e-1, 1e-2, 1e-3, 1e-6, 1e-7], values=[2, 4, 6, 8, 10, 12]), centers="C1"
    )
    assert [criteria.start_after([first], name) for name in ("lmax_gl", "ngl")] == [6, None]


def test_the_joint_choice_takes_the_cheapest_centre_and_raises_the_worst_setting_first():
    sweeps = [
        sweep("lmax_gl", points([1e-2, 1e-3, 1e-4], values=[4, 6, 8]), centers="C1"),
        sweep("lmax_gl", points([1e-3, 6e-6, 1e-7], values=[4, 6, 8]), centers="C2"),
        sweep("lmax_gl", points([1e-3, 1e-4, 1e-6], values=[4, 6, 8]), centers="C3"),
        sweep("ngl", points([9e-6, 1e-8], values=[32, 48])),
    ]
    choices = [criteria.candidate(Settings(), sweeps, raises) for raises in range(4)]
    assert [(c.centers, c.lmax_gl, c.ngl) for c in choices[:3]] == [
        ("C2", 6, 32),
        ("C2", 6, 48),
        ("C2", 8, 48),
    ]
    assert choices[3] is None
    assert criteria.candidate(Settings(), [sweeps[0], sweeps[3]]) is None
