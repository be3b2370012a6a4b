"""What an ABACUS run is believed to hold, on made-up files."""

import numpy as np
import pytest
from scipy.integrate import quad

from aiida_liberi.dft.bands.sampling import Smearing
from aiida_liberi.engine.basis import Shell
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import load_run
from aiida_liberi.formats.runs.abacus.hubbard import onsite_projector
from aiida_liberi.formats.runs.records import Evidence
from tests.formats.pseudopotentials import tables
from tests.formats.runs import writers
from tests.formats.samples import save

CHAIN = writers.model("chain")
EV = 1 / 27.211396
PLUS_U = "hubbard_u 0 4.0\norbital_corr -1 1\n"
SOLVED = "K-POINTS DIRECT COORDINATES\n KPOINTS X Y Z WEIGHT\n1 0 0 0 {}\n2 0 0.33333333 0 {}\n\n"
WHOLE = "K-POINTS REDUCTION ACCORDING TO SYMMETRY\n KPT X Y Z IBZ X Y Z\n1 0 0 0 1 0 0 0\n"
WHOLE += "2 0 0.33333333 0 2 0 0.33333333 0\n3 0 0.66666667 0 2 0 0.33333333 0\n"


def made_up(folder, given="", recorded=None, files=None, model=CHAIN, **options):
    matrix = writers.abacus(folder, model, given, **options)
    save(folder, "O.upf", tables.upf([(0, 1)], [[2]], functional="SLA PW PSX PSC"))
    if recorded is not None:
        save(folder, "OUT.o2/INPUT", f"INPUT_PARAMETERS\n{recorded}\n")
    for name, text in (files or {}).items():
        save(folder, name, text)
    return load_run(matrix)


def weights_along_the_chain(loaded):
    sampling = loaded.run.ingredients.sampling
    distances = np.abs((sampling.points[:, 1] + 0.5) % 1 - 0.5).round(4)
    return dict(zip(distances.tolist(), sampling.weights.round(6).tolist(), strict=True))


@pytest.mark.parametrize(
    ("given", "recorded", "functional", "evidence"),
    [
        ("", None, "pbesol", Evidence.INPUT),
        ("dft_functional PWLDA", None, "lda-pw92", Evidence.INPUT),
        ("dft_functional hse", "dft_functional GGA_X_PBE_R+GGA_C_PBE", "revpbe", Evidence.RECORD),
        ("dft_functional lda", "dft_functional default", "pbesol", Evidence.INPUT),
    ],
)
def test_the_functional_is_the_recorded_one_or_the_pseudopotentials(
    tmp_path, given, recorded, functional, evidence
):
    loaded = made_up(tmp_path, given, recorded)
    assert (loaded.run.functional, loaded.records.functional_evidence) == (functional, evidence)
    assert loaded.records.objections == ()


@pytest.mark.parametrize(
    ("recorded", "is_dual"),
    [
        ("dft_plus_u 1\nonsite_radius 2.5", False),
        ("dft_plus_u 2\nonsite_radius 2.5", True),
        ("dft_plus_u 1", True),
    ],
)
def test_the_form_of_u_follows_from_the_version_and_the_other_is_kept_in_mind(tmp_path, recorded, is_dual):
    loaded = made_up(tmp_path, "", PLUS_U + recorded)
    (likelier,) = loaded.run.ingredients.hubbard
    (other,) = loaded.records.hubbards[0]
    dual, projected = (likelier, other) if is_dual else (other, likelier)
    assert (dual.species, dual.orbital, dual.u) == ("Ob", 2, pytest.approx(4 * EV))
    assert projected.orbital.l == 1
    assert projected.orbital.cutoff == pytest.approx(2.5 if "radius" in recorded else 3, abs=0.1)
    assert () not in loaded.records.hubbards


def test_a_u_that_only_the_input_has_may_not_have_been_used(tmp_path):
    assert () in made_up(tmp_path, PLUS_U + "dft_plus_u 1").records.hubbards
    assert made_up(tmp_path, PLUS_U + "dft_plus_u 1", "dft_plus_u 0").run.ingredients.hubbard == ()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("yukawa_potential 1", "yukawa_potential"),
        ("omc 2", "omc 2"),
        ("orbital_corr -1 3", "no orbital with"),
        ("hubbard_u 4", "each of the 2"),
    ],
)
def test_another_form_of_u_is_refused_by_name(tmp_path, extra, message):
    assert message in made_up(tmp_path, f"{PLUS_U}dft_plus_u 1\n{extra}").records.objections[0]
    with pytest.raises(InputError, match=message):
        made_up(tmp_path, "", f"{PLUS_U}dft_plus_u 1\n{extra}")


def test_sublattices_with_one_label_must_share_their_u(tmp_path):
    loaded = made_up(tmp_path, "", "dft_plus_u 2\nhubbard_u 4 4\norbital_corr 1 1", second="O")
    assert [each.species for each in loaded.run.ingredients.hubbard] == ["O"]
    with pytest.raises(InputError, match="differ in their U"):
        made_up(tmp_path, "", PLUS_U + "dft_plus_u 2", second="O")


def test_the_projector_is_the_cut_orbital_whose_slope_changes_least():
    def orbital(r):
        return 0.98 * r**2 * np.exp(-1.2 * r)

    def cut(width):
        def shape(r):
            return orbital(r) * (1 - np.exp(-((r - 3) ** 2) / (2 * width**2)))

        norm = np.sqrt(quad(lambda r: (r * shape(r)) ** 2, 0, 3)[0])
        return lambda r: shape(r) / norm

    r = np.linspace(0, 3, 3001)
    trials = [cut(width)(r) for width in np.arange(0.1, 3, 0.01)]
    best = min(trials, key=lambda values: np.sum((r * np.gradient(values - orbital(r), r)) ** 2))
    mesh = np.linspace(0, 8, 801)
    assert onsite_projector(Shell(2, mesh, orbital(mesh)), 3.0)(r) == pytest.approx(best, abs=2e-3)


@pytest.mark.parametrize(
    ("given", "kpt", "expected"),
    [
        ("", "0\nGamma\n1 4 1 0 0 0", {0: 0.25, 0.25: 0.5, 0.5: 0.25}),
        ("", "0 // a mesh\nGamma\n1 4 1 0 0.5 0", {0.125: 0.5, 0.375: 0.5}),
        ("", "0\nMP\n1 4 1 0 0 0", {0.125: 0.5, 0.375: 0.5}),
        ("", "0\nMP\n1 2 1 0 1 0", {0: 0.5, 0.5: 0.5}),
        ("", "2\nDirect\n0 0 0 1\n0 0.4 0 3", {0: 0.25, 0.4: 0.75}),
        ("kspacing 0.6", "0\nGamma\n1 9 1 0 0 0", {0: 0.5, 0.5: 0.5}),
    ],
)
def test_without_records_the_k_points_are_those_asked_for(tmp_path, given, kpt, expected):
    assert weights_along_the_chain(made_up(tmp_path, given, files={"KPT": f"K_POINTS\n{kpt}\n"})) == expected


@pytest.mark.parametrize(
    ("given", "kpt"), [("", "2\nLine\n0 0 0 9\n0 0.5 0 1"), ("calculation nscf", "0\nGamma\n1 4 1")]
)
def test_the_points_of_a_band_run_are_not_those_of_the_density(tmp_path, given, kpt):
    assert made_up(tmp_path, given, files={"KPT": f"K_POINTS\n{kpt}\n"}).run.ingredients.sampling is None


def test_the_whole_mesh_is_taken_only_if_it_has_the_printed_weights(tmp_path):
    for printed, first in [((0.3333, 0.6667), 0.333333), ((0.2, 0.8), 0.2)]:
        loaded = made_up(tmp_path, files={"OUT.o2/kpoints": SOLVED.format(*printed) + WHOLE})
        assert weights_along_the_chain(loaded)[0] == first


@pytest.mark.parametrize(
    ("method", "smearing"),
    [("fd", None), ("mp2", Smearing("methfessel-paxton", 0.01, 2)), ("mv", Smearing("cold", 0.01))],
)
def test_the_smearing_is_the_runs_own(tmp_path, method, smearing):
    recorded = f"smearing_method {method}\nsmearing_sigma 0.02\nsymmetry -1\nkspacing 0.6"
    sampling = made_up(tmp_path, "", recorded).run.ingredients.sampling
    assert (sampling.smearing, sampling.symmetrised) == (smearing, False)


@pytest.mark.parametrize("name", ["istate.info", "eig_occ.txt"])
def test_the_levels_of_two_spins_are_read_in_both_layouts(tmp_path, name):
    old = "".join(
        f"BAND Spin up Energy(ev) Occupation Kpoint = {k} (0 {(k - 1) / 3} 0)\n1 -{k} 0.5 -{k}.5 0.5\n2 3 0 4 0\n\n"
        for k in (1, 2)
    )
    step = "{} # ionic step\nElectronic state energy (eV) and occupations\nSpin number 2\n"
    new = step.format(1) + "spin=1 k-point=1/1 Cartesian=0 0 0\n1 9 9\n" + step.format(2)
    for spin, k in [(1, 1), (1, 2), (2, 1), (2, 2)]:
        new += f"spin={spin} k-point={k}/2 Cartesian=0 0 0\n1 {-k - (spin - 1) / 2} 0.5\n2 {2 + spin} 0\n\n"
    files = {
        f"OUT.o2/{name}": old if name == "istate.info" else new,
        "OUT.o2/kpoints": SOLVED.format(0.5, 0.5),
    }
    printed = made_up(tmp_path, "", "nelec 12", files, writers.model("chain", 2)).records.printed
    assert printed.levels / EV == pytest.approx(np.array([[[-1, 3], [-2, 3]], [[-1.5, 4], [-2.5, 4]]]))
    assert printed.points[:, 1] == pytest.approx([0, 1 / 3])


@pytest.mark.parametrize(
    ("recorded", "log", "moment", "others"),
    [
        (None, "", 2, (None,)),
        (None, "E_Fermi 0", None, ()),
        ("nupdown 0", "E_Fermi_up 0", 0, ()),
        ("nupdown 4", "", 4, ()),
    ],
)
def test_a_fixed_moment_is_in_doubt_unless_it_is_on_record(tmp_path, recorded, log, moment, others):
    loaded = made_up(
        tmp_path, "nupdown 2", recorded, {"OUT.o2/running_scf.log": log}, writers.model("chain", 2)
    )
    assert (loaded.run.filling.moment, loaded.records.moments) == (moment, others)


def test_potentials_from_outside_are_noted(tmp_path):
    loaded = made_up(tmp_path, "efield_flag 1\nefield_amp 0.01\ndip_cor_flag 1\ngate_flag 1")
    assert loaded.records.external == ("a field", "a dipole correction", "a gate")


def test_a_file_without_tables_still_gives_its_core_and_its_valence(tmp_path):
    loaded = load_run(writers.abacus(tmp_path, CHAIN))
    assert "PP_LOCAL" in loaded.records.missing["O"]
    assert loaded.run.ingredients.valences == {"O": 5.5, "Ob": 5.5}
    assert loaded.run.core_densities["O"](0.0) == pytest.approx(0.25)
