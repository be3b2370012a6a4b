"""Real runs in other functionals, with U, or on coarse meshes reach the self-consistent HSE06 gap of their twins."""

import warnings

import pytest

import aiida_liberi as liberi
from aiida_liberi import AccuracyWarning, InputWarning
from tests.pyscf_runs import EV

system = pytest.mark.system


def read(shared, name):
    basis_dir = shared / "runs/openmx/DFT_DATA19" if name.startswith("openmx") else None
    return liberi.read_run(shared / "runs" / name, basis_dir)


def gap_of(run):
    """The converged gap in eV."""
    result = liberi.hybrid(run, workers=1)
    assert result.findings.converged
    return result.gap * EV


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("openmx/si_coarse", 1.238),
        ("siesta/si_pbesol", 1.115),
        pytest.param("siesta/o2_u", 5.536, marks=system),
        pytest.param("siesta/trap_fixed_spin", 5.575, marks=system),
        pytest.param("siesta/si8_gamma", 0.994, marks=system),
    ],
)
def test_the_gap_is_that_of_the_twin(shared, name, gap):
    assert gap_of(read(shared, name)) == pytest.approx(gap, abs=5e-3)


@system
def test_a_pseudopotential_of_lda_is_said_and_gives_its_own_gap(shared):
    with pytest.warns(InputWarning, match="LDA"):
        gap = gap_of(read(shared, "openmx/si_lda"))
    assert gap == pytest.approx(1.326, abs=5e-3)


@system
def test_siestas_lda_run_has_the_twins_gap_as_far_as_its_orbitals_are_the_twins(shared):
    """SIESTA makes orbitals and projectors in the run's functional. These lower even the PBE gap by 6 meV."""
    lda, pbe = (read(shared, f"siesta/si_{name}") for name in ("lda", "pbe"))
    gaps = [gap_of(run) for run in (lda, pbe)]
    shifts = [
        gap - liberi.hybrid(run, fraction=0, workers=1).gap * EV
        for gap, run in zip(gaps, (lda, pbe), strict=True)
    ]
    assert gaps[0] == pytest.approx(1.115, abs=0.015)
    assert shifts[0] == pytest.approx(shifts[1], abs=6e-3)
    # The twin's shifted mesh has less symmetry than silicon. If that stayed in H, its gap would be 2 meV lower.
    assert gaps[1] == pytest.approx(1.115, abs=1e-3)


@system
def test_nickel_oxide_with_u_has_the_gap_of_its_twin(shared):
    """OpenMX's grid leaves an error of 60 to 90 meV in the gap of H₀, which differs between the twins."""
    assert gap_of(read(shared, "openmx/nio_u")) == pytest.approx(3.89, abs=0.015)


@system
def test_a_partly_filled_degenerate_level_converges_or_stops_early_and_says_why(shared):
    """Which of the two happens depends on the mixture of the level's states that the run has ended with."""
    run = read(shared, "siesta/o2_h2_one_spin")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        result = liberi.hybrid(run, workers=1)
    is_said = any("partly filled degenerate level" in str(warning.message) for warning in caught)
    assert result.findings.converged != is_said
    assert len(result.findings.steps) <= 8
    assert result.gap * EV > 0.9
