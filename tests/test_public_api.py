"""What has been released. Entries may be added here; none may change or go."""

import inspect
import math
import subprocess
import sys

import pandas as pd
import polars as pl
import pytest

import binsframe
from binsframe import Bins, Fit

NAMES = """AtLeast AtMost BinningWarning Bins BinsError BinsWarning ControlWarning ConvergenceError DroppedRowsWarning
Equals Fit Fitted Huber InferenceWarning LabelWarning LimitError Lp NeweyWest Poly Trimmed"""


def nones(names):
    return dict.fromkeys(names.split())


BINS = nones("by weights freq_weights nbins cutoffs progress") | {"same_bins": False, "spacing": "quantile"}
SAMPLE = BINS | nones("controls categorical absorb cluster degree smoothness pilot_nbins subsample max_iter")
SAMPLE |= {
    "drop_singletons": True,
    "deriv": 0,
    "selector": "dpi",
    "mass_points": True,
    "min_df": (20, 30),
    "tol": 1e-10,
    "seed": 0,
    "finite_sample": True,
    "x": None,
}
MODEL = SAMPLE | nones("family quantile") | {"scale": "response", "at": "mean", "vcov": "robust", "nboot": 200}
MODEL |= {"control_variance": True, "conf_level": 0.95, "nsims": 2000, "sim_grid": 50}
CURVE = (
    MODEL
    | nones("poly min_bin_size")
    | {"dots": True, "dots_at": "mean", "line": False, "ci": False, "band": False, "curve_grid": 20}
)
TEST = MODEL | {"test_degree": True, "norm": math.inf, "x_range": None}
SCREEN = nones("x by weights freq_weights controls categorical absorb cluster offset exposure nbins trim max_iter")
SCREEN |= {name: MODEL[name] for name in ("same_bins", "vcov", "nboot", "nsims", "seed", "finite_sample", "tol")}
CHART = nones("by facet facet_columns title x_title y_title legend_title colors shapes dashes dot_size")
CHART |= nones("x_range y_range width height data")
CHART |= dict.fromkeys(["log_x", "log_y", "slope", "poly_limits", "histogram"], False) | {"sample": 1000, "seed": 0}

SIGNATURES = [
    (Bins.reg, "self y x", CURVE | {"residualize": False}),
    (Bins.fit, "self y x", CURVE | {"residualize": False}),
    (Bins.diff, "self y x", CURVE | {"band": True, "reference": None}),
    (Bins.test, "self y x", TEST | {"null": "linear", "deriv": None}),
    (Bins.pwc, "self y x", TEST | {"null": "equal", "reference": None}),
    (Bins.select, "self y x", SAMPLE | {"effective_n": None}),
    (Bins.assign, "self x", BINS | {"min_bin_size": None, "name": "bin"}),
    (Bins.chart, "self", CHART),
    (Fit.chart, "self", CHART),
    (Fit.predict, "self x layer", {"layer": None}),
    (Fit.contrast, "self x reference layer", {"layer": None}),
    (Fit.jumps, "self layer", {"layer": None}),
    (Bins.reg, "self y x", nones("x baseline offset exposure")),
    (Fit.chart, "self", nones("labels color_range") | {"jump": False, "annotate": False}),
    (binsframe.Poly, "degree shift", {"shift": 0}),
    (binsframe.Huber, "threshold", {"threshold": None}),
    (Bins.surface, "self y x1 x2 nbins", nones("x1 x2 nbins") | {"spacing": "quantile", "ci": False, "band": False}),
    (Bins.plot, "self ax", CHART | {"ax": None}),
    *((verb, "self y x", nones("x effect_of trim closed")) for verb in (Bins.reg, Bins.fit, Bins.diff, Bins.select)),
    *((verb, "self y x", nones("x effect_of trim closed")) for verb in (Bins.test, Bins.pwc)),
    (Bins.screen, "self y x", SCREEN),
    (Bins.assign, "self x", nones("closed")),
    (Bins.chart, "self", nones("free highlight")),
    (binsframe.NeweyWest, "time lags", {"lags": None}),
    (binsframe.Lp, "power", {}),
    (binsframe.Trimmed, "threshold", {"threshold": None}),
    (binsframe.Fitted, "frame", {}),
    *((bound, "bound", {}) for bound in (binsframe.Equals, binsframe.AtMost, binsframe.AtLeast)),
]

TEXT = "g layer scale series model outcome term null metric group reference method vcov"
WHOLE = """bin n segment degree smoothness deriv nbins nobs nbins_group nbins_reference nobs_group nobs_reference
nbins_rot nbins_dpi n_distinct n_clusters n_dropped n_singletons n_missing iterations"""
TYPES = dict.fromkeys(TEXT.split(), pl.String) | dict.fromkeys(WHOLE.split(), pl.Int64)
TYPES |= dict.fromkeys(["chosen", "converged", "n_distinct_estimated", "ties_skipped"], pl.Boolean)
LAYERS = """layer bin x estimate std_error conf_low conf_high n bin_left bin_right segment degree smoothness deriv
conf_level scale series model outcome term"""
COLUMNS = {
    "reg": f"g {LAYERS}",
    "diff": f"group reference {LAYERS}",
    "test": "g null statistic p_value x_at_max metric nbins nobs degree smoothness deriv model outcome term",
    "pwc": """group reference null statistic p_value p_holm x_at_max metric nbins_group nbins_reference nobs_group
        nobs_reference deriv model outcome term""",
    "select": """g nbins method chosen degree smoothness nbins_rot nbins_dpi bias2_rot variance_rot bias2_dpi
        variance_dpi nobs n_distinct n_clusters outcome term""",
    "screen": "g term r2 r2_linear r2_missing p_constant p_linear p_holm nbins nobs n_missing outcome",
    "glance": """g nobs n_dropped n_singletons n_distinct n_distinct_estimated n_clusters nbins method ties_skipped
        degree smoothness deriv vcov conf_level critical_value converged iterations model outcome term""",
    "coefficients": "g term estimate std_error statistic p_value conf_low conf_high model outcome",
    "at": "g term value",
    "grid": "g x",
}


def test_names():
    assert sorted(binsframe.__all__) == NAMES.split()


@pytest.mark.parametrize(("function", "positional", "defaults"), SIGNATURES)
def test_signatures(function, positional, defaults):
    parameters = inspect.signature(function).parameters.values()
    assert [each.name for each in parameters if each.kind is not each.KEYWORD_ONLY] == positional.split()
    assert {each.name: each.default for each in parameters if each.name in defaults} == defaults
    assert {each.name for each in parameters if each.default is each.empty} == set(positional.split()) - set(defaults)


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("controls", [None, "w"])
def test_schemas(df, name, controls):
    def result(frame):
        if hasattr(Bins, name):
            return getattr(frame.bins, name)("y", "x", by="g", controls=controls)
        return getattr(frame.bins.fit("y", "x", by="g", controls=controls), name)()

    expected = [(column, TYPES.get(column, pl.Float64)) for column in COLUMNS[name].split()]
    assert list(result(df).schema.items()) == expected
    twin, kinds = (
        result(df.to_pandas().set_index("firm")),
        {pl.Int64: "Int64", pl.Float64: "float64", pl.Boolean: "boolean"},
    )
    assert twin.index.equals(pd.RangeIndex(len(twin)))
    assert [(column, str(twin[column].dtype)) for column, kind in expected if kind in kinds] == [
        (column, kinds[kind]) for column, kind in expected if kind in kinds
    ]


def test_importing_leaves_the_slow_libraries_for_later():
    slow = {"altair", "statsmodels", "dask", "tqdm", "formulaic", "scipy"}
    check = f"import sys, binsframe; print(sorted({slow} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True).stdout == "[]\n"
