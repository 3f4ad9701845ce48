"""The simulated designs of the calibration study."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy.special import expit

SLOPE_OF_CONTROL = 0.5


def sine(x, deriv=0):
    return 2 * np.pi * np.cos(2 * np.pi * x) if deriv else np.sin(2 * np.pi * x)


@dataclass(frozen=True)
class Design:
    """x is uniform, one normal control is correlated with it, and the noise is standard normal, unless changed."""

    options: dict = field(default_factory=dict)
    rows: int = 2000
    x: str = "uniform"
    noise: str = "normal"
    origin: float = 0  # of the control
    clusters: int = 0
    signal: float = 1  # scales the alternatives, so that power is neither near 0 nor near 1

    @property
    def deriv(self):
        return self.options.get("deriv", 0)

    def _x(self, rng, cluster):
        if self.x == "skewed":
            return rng.beta(1, 4, self.rows)
        x = rng.random(self.rows)
        if self.x == "heaped":
            return np.where(rng.random(self.rows) < 0.3, x.round(1), x)
        return (0.8 * x + 0.2 * rng.random(self.clusters)[cluster]) if self.clusters else x

    def mean(self, index):
        return {"logit": expit, "poisson": np.exp}.get(self.options.get("family"), np.asarray)(index)

    def draw(self, seed):
        """A frame with one outcome for each question, and the level that the controls and effects add."""
        rng = np.random.default_rng(seed)
        cluster = np.arange(self.rows) % (self.clusters or 1)
        x = self._x(rng, cluster)
        w, weight = x + rng.normal(size=self.rows) - 0.5, rng.uniform(0.2, 3, self.rows)
        group = cluster % 2 if self.clusters else rng.integers(2, size=self.rows)
        firm, year = rng.integers(50, size=self.rows), rng.integers(10, size=self.rows)
        rest = SLOPE_OF_CONTROL * w
        if "absorb" in self.options:
            rest = rest + rng.normal(size=50)[firm] + rng.normal(size=10)[year]
        noise = rng.normal(size=self.rows) * (0.25 + 1.5 * x if self.noise == "growing" else 1)
        if self.clusters:
            noise = np.sqrt(0.8) * noise + np.sqrt(0.2) * rng.normal(size=self.clusters)[cluster]
        bump = self.signal * 0.3 * np.sin(2 * np.pi * x)
        curves = {"sine": sine(x), "line": x, "bent": x + bump, "shifted": sine(x) + 1.5 * bump * group}
        family = self.options.get("family")

        def outcome(curve):
            mean = self.mean(curve + rest)
            return (
                1.0 * (rng.random(self.rows) < mean if family == "logit" else rng.poisson(mean))
                if family
                else mean + noise
            )

        columns = {
            "x": x,
            "w": w + self.origin,
            "group": group,
            "weight": weight,
            "cluster": cluster,
            "firm": firm,
            "year": year,
        }
        level = np.average(rest, weights=weight if "weights" in self.options else None)
        return pl.DataFrame(columns | {name: outcome(curve) for name, curve in curves.items()}), level

    def truth(self, x, level):
        return sine(x, 1) if self.deriv else self.mean(sine(x) + level)


DESIGNS = {
    "plain": Design(),
    "heteroskedastic": Design(noise="growing"),
    "skewed x": Design(x="skewed"),
    "heaped x": Design(x="heaped"),
    "control far from zero": Design(origin=40),
    "weights": Design({"weights": "weight"}),
    "50 clusters": Design({"cluster": "cluster"}, clusters=50),
    "500 clusters": Design({"cluster": "cluster"}, clusters=500),
    "fixed effects": Design({"absorb": ["firm", "year"]}),
    "logit": Design({"family": "logit"}, signal=2),
    "Poisson": Design({"family": "poisson"}, signal=0.7),
    "median": Design({"quantile": 0.5}, signal=1.25),
    "first derivative": Design({"deriv": 1}),
}

# Variations that trace the misses among the designs above. Only their coverage is measured.
DIAGNOSES = {
    "median, 20,000 rows": Design({"quantile": 0.5}, rows=20_000),
    "median, iid": Design({"quantile": 0.5, "vcov": "iid"}),
    "median, bootstrap": Design({"quantile": 0.5, "vcov": "bootstrap", "nboot": 100}),
    "skewed x, quadratic band": Design({"band": 2}, x="skewed"),
    "50 clusters, quadratic band": Design({"cluster": "cluster", "band": 2}, clusters=50),
}
