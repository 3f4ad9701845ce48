"""Where binsframe and the authors' package should agree, they do."""

import warnings

import binsreg
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import layer, make_frame

import binsframe  # noqa: F401

# binsreg rounds knots differently when the bins divide the rows exactly, so the count is prime.
DATA = make_frame(1201, seed=3).to_pandas()


def theirs(function, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(DATA["y"], DATA["x"], DATA[["w", "v"]], **options)


@pytest.mark.parametrize(
    ("their_options", "our_options"),
    [
        ({"ci": (1, 1)}, {"ci": True}),
        ({"dots": (2, 1), "ci": (3, 2), "deriv": 1}, {"degree": 2, "smoothness": 1, "ci": True, "deriv": 1}),
        ({"ci": (1, 1), "binspos": "es", "vce": "HC3"}, {"ci": True, "spacing": "even", "vcov": "HC3"}),
        ({"ci": (2, 2), "cluster": DATA["school"]}, {"ci": 2, "cluster": "school"}),
        ({"ci": (1, 1), "at": "zero", "level": 90}, {"ci": True, "at": "zero", "conf_level": 0.9}),
    ],
)
def test_dots_and_intervals(their_options, our_options):
    plot = theirs(binsreg.binsreg, nbins=7, noplot=True, **their_options).data_plot[0]
    curve = DATA.bins.reg("y", "x", controls=["w", "v"], nbins=7, finite_sample=False, **our_options)
    assert_allclose(layer(curve, "dots").select("x", "estimate"), plot.dots[["x", "fit"]].astype(float), rtol=1e-8)
    assert_allclose(
        layer(curve, "ci").select("conf_low", "conf_high"), plot.ci[["ci_l", "ci_r"]].astype(float), rtol=1e-7
    )


@pytest.mark.parametrize(("degree", "deriv"), [(0, 0), (1, 0), (1, 1)])
def test_selected_bins(degree, deriv):
    selected = theirs(binsreg.binsregselect, bins=(degree, degree), deriv=deriv)
    ours = DATA.bins.select("y", "x", controls=["w", "v"], degree=degree, deriv=deriv, selector="binsreg")
    assert ours["nbins_rot"].item() == np.ravel(selected.nbinsrot_regul)[0]
    assert ours["nbins"].item() == np.ravel(selected.nbinsdpi)[0]


def test_specification_statistic():
    result = theirs(binsreg.binstest, nbins=7, testmodelpoly=1, testmodel=(1, 1), simsgrid=20)
    ours = DATA.bins.test("y", "x", controls=["w", "v"], nbins=7, deriv=0, sim_grid=20)
    assert ours["statistic"].item() == pytest.approx(np.ravel(result.testpoly.stat)[0], rel=1e-7)
