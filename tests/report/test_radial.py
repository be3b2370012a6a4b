import numpy as np
from matplotlib.figure import Figure

from aiida_liberi import Basis, Shell
from aiida_liberi.report.radial import draw_basis


def test_each_shell_is_a_named_curve_of_r_times_f():
    axes = Figure().subplots()
    draw_basis(axes, Basis([Shell.slater(1, 0, 1.0), Shell.slater(2, 1, 2.0)], "mine", "H"))
    curves, names = axes.get_legend_handles_labels()
    r, values = curves[0].get_data()
    assert (names, axes.get_title()) == (["s1", "p1"], "H: mine")
    assert 8 < r[-1] < 12
    np.testing.assert_allclose(values, 2 * r * np.exp(-r), atol=1e-8)
