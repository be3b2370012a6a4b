import pickle

import numpy as np
import pytest

from aiida_liberi import InputError, Pseudopotential, Shell
from tests.ingredients import R, local_table

S1 = Shell.gaussian(0, 1.0)
S2 = Shell.gaussian(0, 2.0)
P = Shell.gaussian(1, 1.0)


def test_the_tables_give_their_functions_between_the_points():
    own = Pseudopotential(
        4, local_table(4), [S1, P], [2, -1], core=(R, np.exp(-R)), functional="CA", name="Si"
    )
    assert own.local(5.01) == pytest.approx(-4 / 5.01)
    assert own.core(1.01) == pytest.approx(np.exp(-1.01), abs=1e-6)
    assert own.couplings.tolist() == [[2, 0], [0, -1]]
    assert own.functional == "lda"
    assert repr(pickle.loads(pickle.dumps(own))) == "<Pseudopotential Si: valence 4, 2 projectors>"


def test_a_local_potential_alone_is_enough():
    own = Pseudopotential(1, np.array(local_table(1)), core=(R, 0 * R))
    assert (own.projectors, own.couplings.shape, own.core, own.functional) == ((), (0, 0), None, None)


def test_projectors_of_one_angular_momentum_may_be_coupled():
    couplings = [[1, 0, 0.5], [0, 2, 0], [0.5, 0, 3]]
    assert Pseudopotential(4, local_table(4), iter([S1, P, S2]), couplings).couplings.tolist() == couplings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"valence": 0}, "above 0"),
        ({"valence": 500}, "up to 120"),
        ({"valence": [4]}, "must be a number"),
        ({"valence": None}, "must be finite"),
        ({"valence": "four"}, "real numbers"),
        ({"local": local_table(8)}, "must end as -4/r in hartree, but ends as -8/r"),  # in rydberg
        ({"local": (R, R * local_table(4)[1])}, "must end as -4/r"),
        ({"local": (R, 0 * R)}, "zero everywhere"),
        ({"local": None}, "zero everywhere"),
        ({"local": np.transpose(local_table(4))}, "the radii and the values"),
        ({"local": np.array(1.0)}, "the radii and the values"),
        ({"local": (R[1:], local_table(4)[1])}, "equally long"),
        ({"local": (R[::-1], local_table(4)[1])}, "must ascend"),
        ({"projectors": S1}, "a list of Shell objects, not Shell"),
        ({"projectors": None}, "a list of Shell objects"),
        ({"projectors": [(R, R), (R, R)]}, "must be a Shell"),
        ({"projectors": []}, "0 projectors need as many couplings"),
        ({"couplings": ()}, "2 projectors need as many couplings"),
        ({"couplings": [[1, 0.5], [0, 1]]}, "symmetric matrix"),
        ({"couplings": [1, 1j]}, "complex"),
        ({"projectors": [S1, P], "couplings": [[1, 0.5], [0.5, 1]]}, "one angular momentum"),
        ({"core": R}, "the radii and the values of the core density"),
        ({"core": (R, np.nan * R)}, "must be finite"),
        ({"functional": "scan"}, "not an LDA or a GGA"),
    ],
)
def test_bad_input_is_refused_by_the_pseudopotentials_name(change, cause):
    good = {"valence": 4, "local": local_table(4), "projectors": [S1, S2], "couplings": [1, 2]}
    with pytest.raises(InputError, match=f"^mine: .*{cause}"):
        Pseudopotential(**good | change, name="mine")
