"""Small tables of flows, with their Kronecker products written out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import pymc_slm as slm
from tests.estimated.dense import moments, regression

EFFECTS = ["origin", "destination", "intra", "network", "total"]
NAMES = ["origin", "destination", "both"]


class World(NamedTuple):
    flows: pd.DataFrame
    places: pd.DataFrame
    maps: dict

    @property
    def ends(self):
        return [W.ids.get_indexer(self.flows[end]) for end, W in self.maps.items()]

    @property
    def lags(self):
        (a, b), (o, d) = (W.sparse.toarray() for W in self.maps.values()), self.ends
        a, b, same_a, same_b = a[o][:, o], b[d][:, d], o[:, None] == o, d[:, None] == d
        return np.array([a * same_b, same_a * b, a * b])

    def filter(self, rho):
        return np.eye(len(self.flows)) - np.tensordot(rho, self.lags, 1)

    def pushes(self):
        """By a term's column, how a rise of x in each place moves it: (flows, places)."""
        found = {}
        for (end, W), own in zip(self.maps.items(), self.ends, strict=True):
            place = 1.0 * (W.ids.to_numpy()[:, None] == self.places["id"].to_numpy())
            found |= {f"{end}(x)": place[own], f"{end}(lag(x))": (W.sparse @ place)[own]}
        return found | {"intra(x)": found["origin(x)"] * found["destination(x)"]}

    def effects(self, rho, beta, slopes=1.0):
        pushes = self.pushes()
        S = np.linalg.solve(self.filter(rho), sum(beta.get(n, 0) * p for n, p in pushes.items()))
        o, d, S = pushes["origin(x)"], pushes["destination(x)"], S * np.reshape(slopes, (-1, 1))
        masks = o * (1 - d), d * (1 - o), o * d, (1 - o) * (1 - d), 1
        return np.array([(mask * S).sum() / len(S) for mask in masks])

    def simulated(self, rng, rho=(0.4, 0.3, -0.1), is_error=False, sigma=0.5, level=0.5):
        x, pushes = self.places["x"].to_numpy(), self.pushes()
        mean = level + (pushes["origin(x)"] * 0.5 - pushes["destination(x)"] * 0.3) @ x
        mean, e = mean - 0.5 * self.flows["far"].to_numpy(), sigma * rng.standard_normal(len(mean))
        A = self.filter(rho)
        y = mean + np.linalg.solve(A, e) if is_error else np.linalg.solve(A, mean + e)
        return self._replace(flows=self.flows.assign(y=y))

    def model(self, formula, *arguments, **options):
        return slm.flow_model(formula, self.flows, self.places, self.maps, *arguments, **options)


def world(n=9, shape="complete", seed=0):
    """Its rows are shuffled. "nearest" has weights that are not symmetric."""
    rng = np.random.default_rng(seed)
    ids, points = np.arange(n) * 10 + 5, rng.uniform(size=(n, 2))
    W = slm.Weights.knn(points, 2, ids=ids)
    W = W if shape == "nearest" else W.symmetrize()
    maps = {"origin": W, "destination": W}
    if shape == "unlike":
        parts = {"origin": slice(n - 2), "destination": slice(3, n)}
        maps = {end: slm.Weights.knn(points[own], 2, ids=ids[own]) for end, own in parts.items()}
    index = pd.MultiIndex.from_product([own.ids for own in maps.values()], names=[*maps])
    flows = index.to_frame(index=False).sample(frac=0.6 if shape == "sparse" else 1, random_state=1)
    if shape in ("no diagonal", "nearest"):
        flows = flows.query("origin != destination")
    gaps = points[flows["origin"] // 10] - points[flows["destination"] // 10]
    places = pd.DataFrame(
        {"id": ids, "x": rng.normal(size=n), "east": points[:, 0], "north": points[:, 1]}
    )
    return World(flows.assign(far=np.linalg.norm(gaps, axis=1)), places[::-1], maps)


def quadrature(own, centre, covariance, count=11):
    """The lag model of origin(x) + destination(x) + far under flat priors, by Gauss and Hermite."""
    pushes, x, y = own.pushes(), own.places["x"].to_numpy(), own.flows["y"].to_numpy()
    columns = ["origin(x)", "destination(x)"]
    Z = np.column_stack([np.ones(len(y)), *(pushes[n] @ x for n in columns), own.flows["far"]])
    sums = own.lags.sum(axis=2).T
    Z, rows, lags = Z if np.ptp(sums) < 1e-9 else np.hstack([Z, sums]), [], own.lags
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    o, d = (pushes[name] for name in columns)
    masks = np.array([o * (1 - d), d * (1 - o), o * d, (1 - o) * (1 - d), 1 + 0 * o])
    for index in np.ndindex(count, count, count):
        z = nodes[[*index]]
        a, b, c = rho = centre + np.linalg.cholesky(covariance) @ z
        if abs(a + b) < 1 - c and abs(a - b) < 1 + c:
            A = np.eye(len(y)) - np.tensordot(rho, lags, 1)
            height, mean, spread = regression(A @ y, Z, np.linalg.slogdet(A)[1])
            moved = np.linalg.solve(A, np.hstack([o, d])).reshape(len(y), 2, -1)
            L = np.vstack([np.eye(2), np.einsum("efp,fcp->ec", masks, moved) / len(y)])
            variances = [0, 0, 0, *np.diag(L @ spread[1:3, 1:3] @ L.T)]
            height += z @ z / 2 + np.log(masses[[*index]]).sum()
            rows.append((height, [*rho, *L @ mean[1:3]], variances))
    names = [
        *(f"rho_{n}" for n in NAMES),
        *(f"beta[{n}]" for n in columns),
        *(f"{n}[x]" for n in EFFECTS),
    ]
    found = moments(*map(np.array, zip(*rows, strict=True)))
    return pd.DataFrame(np.transpose(found), names, ["mean", "sd"])
