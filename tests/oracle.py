"""The estimators the slow way, sharing no code with binsframe: scipy's dense B-splines, fitted by statsmodels."""

from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm
from scipy import optimize, sparse
from scipy.interpolate import BSpline


def quantile_knots(x, nbins):
    ordered, inner = np.sort(x), []
    for j in range(1, nbins):
        rank, rest = divmod(len(x) * j, nbins)
        inner.append(ordered[rank] if rest else (ordered[rank - 1] + ordered[rank]) / 2)
    return np.r_[ordered[0], inner, ordered[-1]]


def basis(x, edges, p, s, deriv=0):
    """Pieces close on the right, so the spline is built on −x, where scipy's close on the left."""
    knots = np.repeat(edges, np.r_[p + 1, np.full(len(edges) - 2, p - s + 1), p + 1].astype(int))
    size = len(knots) - p - 1
    return (-1) ** deriv * BSpline(-knots[::-1], np.eye(size), p)(-np.asarray(x), nu=deriv)[:, ::-1]


def control_matrix(frame, names, levels_from=None):
    columns = [np.empty((frame.height, 0))]
    for name in names:
        values = frame[name].to_numpy()
        if values.dtype.kind == "f":
            columns.append(values[:, None])
        else:
            levels = np.unique((frame if levels_from is None else levels_from)[name].to_numpy())
            columns.append(1.0 * (values[:, None] == levels[1:]))
    return np.hstack(columns)


@dataclass
class Dense:
    """One group's fit. Controls that are not floats enter as dummies, and `point` holds every column's value."""

    frame: object
    y: str
    edges: np.ndarray
    degree: tuple
    controls: tuple = ()
    weights: str | None = None
    point: np.ndarray | None = None

    def __post_init__(self):
        frame = self.frame
        self.w = control_matrix(frame, self.controls)
        self.weight = np.ones(frame.height) if self.weights is None else frame[self.weights].to_numpy()
        self.design = np.hstack([basis(frame["x"].to_numpy(), self.edges, *self.degree), self.w])
        self.outcome = frame[self.y].to_numpy().astype(float)
        if self.point is None:
            self.point = np.average(self.w, axis=0, weights=self.weight) if self.w.size else np.empty(0)

    def gradient(self, x, deriv=0):
        return np.hstack([basis(x, self.edges, *self.degree, deriv), np.tile(self.point * (deriv == 0), (len(x), 1))])

    def least_squares(self, vcov="robust", cluster=None):
        model = sm.WLS(self.outcome, self.design, weights=self.weight)
        if cluster is not None:
            fit = model.fit(method="qr", cov_type="cluster", cov_kwds={"groups": self.frame[cluster].to_numpy()})
        else:
            fit = model.fit(method="qr", cov_type={"robust": "HC1", "iid": "nonrobust"}.get(vcov, vcov))
        return fit.params, fit.cov_params()

    def sandwich(self, curvature, score, cluster=None, correct=True):
        n, k = self.design.shape
        bread, scores = np.linalg.inv(self.design.T @ (curvature[:, None] * self.design)), score[:, None] * self.design
        factor = n / (n - k)
        if cluster is not None:
            labels = self.frame[cluster].to_numpy()
            scores = np.array([scores[labels == label].sum(axis=0) for label in np.unique(labels)])
            factor = len(scores) / (len(scores) - 1) * (n - 1) / (n - k)
        return bread @ scores.T @ scores @ bread * (factor if correct else 1)

    def glm(self, family, cluster=None):
        fit = sm.GLM(self.outcome, self.design, family, var_weights=self.weight)
        params = fit.fit(tol=1e-13, tol_criterion="params", maxiter=500).params
        index = self.design @ params
        mean, slope = family.link.inverse(index), family.link.inverse_deriv(index)
        ratio = self.weight * slope / family.variance(mean)
        return params, self.sandwich(ratio * slope, ratio * (self.outcome - mean), cluster)

    def curve(self, x, params, covariance, deriv=0):
        gradient = self.gradient(np.asarray(x), deriv)
        return gradient @ params, np.sqrt(np.einsum("ia,ab,ib->i", gradient, covariance, gradient))


def inside(rows):
    """The rows of a curve frame that are not on the edge of a bin, where a piece is ambiguous."""
    return rows.filter((rows["x"] > rows["bin_left"]) & (rows["x"] < rows["bin_right"]))


def edges_of(rows):
    bins = rows.unique("bin", maintain_order=True)
    return np.r_[bins["bin_left"][0], bins["bin_right"].to_numpy()]


def highs(dense, tau):
    n, k = dense.design.shape
    cost = np.r_[np.zeros(k), tau * dense.weight, (1 - tau) * dense.weight]
    equalities = sparse.hstack([dense.design, sparse.eye(n), -sparse.eye(n)])
    found = optimize.linprog(
        cost, A_eq=equalities, b_eq=dense.outcome, bounds=[(None, None)] * k + [(0, None)] * (2 * n)
    )
    return found.x[:k], found.fun
