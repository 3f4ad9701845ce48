"""The variances, one to a file. docs/architecture.md says how to add one."""

from __future__ import annotations

from binsframe.fitting.variances.base import Variance
from binsframe.fitting.variances.bootstrap import Bootstrap
from binsframe.fitting.variances.by_row import ByRow, Classical
from binsframe.fitting.variances.clustered import Clustered
from binsframe.fitting.variances.serial import Serial
from binsframe.request.records import Request
from binsframe.request.variances import NeweyWest
from binsframe.sample.variables import Roles


def variance_for(request: Request, roles: Roles) -> Variance:
    inference = request.inference
    if isinstance(inference.vcov, NeweyWest):
        return Serial(inference.vcov.lags, shares_periods=request.verb.compares)
    if inference.vcov == "bootstrap":
        return Bootstrap(inference.nboot, inference.seed)
    if roles.clusters:
        return Clustered(is_scaled=inference.vcov != "HC0")
    return Classical() if inference.vcov == "iid" else ByRow(inference.vcov)
