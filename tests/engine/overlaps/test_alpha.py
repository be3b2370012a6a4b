import numpy as np
import pytest

import aiida_liberi as liberi
from tests.libcint import SMALL, Twin

TWIN = Twin(["O", "H"], [[0.1, 0, 0.2], [0.9, -1.1, -0.7]], SMALL)


@pytest.mark.parametrize("sbt", ["linear", "log"])
def test_the_alpha_route_meets_its_tolerance_against_libcint(sbt):
    values = liberi.eri(TWIN.system, 1e-7, settings={"route": "alpha", "sbt": sbt})
    assert np.abs(values - TWIN.integrals()).max() < 1e-7


@pytest.mark.parametrize("cutoff", [{"ngrid": 16}, {"lmax": 3}])
def test_its_cutoffs_are_obeyed_and_their_error_is_reported(cutoff):
    report = {}
    with pytest.warns(liberi.AccuracyWarning):
        values = liberi.eri(TWIN.system, settings={"route": "alpha", **cutoff}, report=report)
    assert 1e-5 < np.abs(values - TWIN.integrals()).max() < 2 * report["error_estimate"]
