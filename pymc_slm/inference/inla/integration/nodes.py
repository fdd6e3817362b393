"""Solved points, chosen and weighted to stand for a cloud of far more points."""

import numpy as np

from pymc_slm.inference.inla import thresholds as limit
from pymc_slm.inference.inla.integration.cloud import Cloud
from pymc_slm.inference.inla.integration.surrogate import Surrogate
from pymc_slm.inference.inla.integration.target import Target
from pymc_slm.inference.inla.integration.thinning import apart, tilted

_TINY = np.finfo(float).tiny


def _in_cells(
    weights: np.ndarray, cloud: Cloud, surrogate: Surrogate, nodes: np.ndarray
) -> np.ndarray:
    """The share of these weights that is nearest to each node."""
    some = slice(None, None, limit.THINNING)
    nearest = surrogate.distances(cloud.t[some], nodes).argmin(axis=1)
    shares = np.bincount(nearest, weights[some], len(nodes))
    # In many dimensions the central nodes are nearest to everything, so cells count for less.
    shares **= min(1, limit.MOST_CELL_AXES / nodes.shape[1])
    return shares / shares.sum()


def choose_nodes(
    target: Target, cloud: Cloud, surrogate: Surrogate, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Positions of solved points, their weights, and the largest gap from the cloud's moments.

    They stand for the cloud short of its cuts. `count` points that cover the mass evenly are tried
    first, and then all of them.
    """
    index = surrogate.index[cloud.is_within(target.t[surrogate.index])]
    nodes = target.t[index]
    importance = _in_cells(cloud.importance(), cloud, surrogate, nodes)
    count, far = min(count, int(np.count_nonzero(importance))), np.full(len(nodes), np.inf)
    for rows in (apart(surrogate.embed(nodes), importance, far, count, rng), importance > 0):
        weights, gap = _weigh(cloud, surrogate, nodes[rows])
        if gap < limit.SETTLED:
            break
    return index[rows], weights, gap


def _weigh(cloud: Cloud, surrogate: Surrogate, nodes: np.ndarray) -> tuple[np.ndarray, float]:
    """The mass nearest to each node, tilted towards the cloud's moments; and the largest gap left.

    Each moment is scaled so that its gap is like an error in a mean (in sds) or in an sd.
    """

    weights = cloud.weights * cloud.is_within(cloud.t)
    weights /= weights.sum()

    def powers(t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, unclipped = np.split(surrogate.embed(t), 2, axis=1)
        cubes = np.tanh(x * limit.MINOR) ** 3 / limit.MINOR
        odd = [x, unclipped / limit.UNCLIPPED_SHARE * limit.MINOR, cubes]
        tails = [cloud.growth(t), *(cloud.growth(t, most) ** 2 for most in limit.GROWTHS)]
        return x, np.hstack(odd), np.hstack(tails)

    (x, odd, tails), (own, own_odd, own_tails) = powers(cloud.t), powers(nodes)
    left, right = np.triu_indices(nodes.shape[1])
    gaps = [
        (own[:, left] * own[:, right] - (x.T * weights @ x)[left, right]) / 2,
        own_odd - weights @ odd,
        (own_tails / (weights @ tails) - 1) / 2,
    ]
    return tilted(_in_cells(weights, cloud, surrogate, nodes), np.hstack(gaps))


def paired(distances: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A nearby node for each point, such that each node gets its weight (Sinkhorn, 1964)."""
    nearest = distances.min(axis=1, keepdims=True)
    blur = limit.PAIRING_BLUR * nearest.mean() + _TINY
    kernel, pull = np.exp(np.maximum((nearest - distances) / blur, -50)), weights
    for _ in range(limit.PAIRING_STEPS):
        pull = weights / (1 / (kernel @ pull) @ kernel)
    shares = np.cumsum(kernel * pull, axis=1)
    return (shares[:, :-1] < shares[:, -1:] * rng.random((len(shares), 1))).sum(axis=1)


def ladders(
    target: Target, cloud: Cloud, surrogate: Surrogate
) -> tuple[list[int], list[float], list[float]]:
    """Nodes on a line to each pole, for the thin tail beyond `cloud.cuts` that may hold a variance.

    With them come their masses, and their density for a unit of t if they end the axis.
    """
    nodes, masses, at_edge = [], [], []
    for axis, cut, growth in zip(cloud.poles, cloud.cuts(), cloud.growth(cloud.t).T, strict=True):
        band = np.abs(cloud.t[:, axis] - cut) < 1 / 2
        least = limit.EDGE_SHARE * limit.MINOR * (cloud.weights @ growth**2)
        if cloud.weights @ (band * growth**2) < least:
            continue
        t = np.average(cloud.t[band], axis=0, weights=cloud.weights[band])
        if target.space.growth[axis] == 1:  # the variance out there is that of a typical sd squared
            squares = np.average(
                np.exp(2 * (cloud.t[band] - t)), axis=0, weights=cloud.weights[band]
            )
            t += np.where(target.space.scales, np.log(squares) / 2, 0)
        # An exponential density has its average over the band halfway to its centre of mass.
        t[axis] = foot = (t[axis] + cut) / 2
        # From there the marginal density is taken to fall as the density does along the line.
        level = surrogate(t[None])[0] - np.log(cloud.weights @ band)
        reach = target.space.reach[axis]
        for t[axis] in np.arange(cut + limit.RUNG / 2, reach, limit.RUNG):
            (node,) = target.evaluate(t[None])
            density = np.exp(target.log_density[node] - level)
            grown = growth[band].mean() ** 2 * np.exp(target.space.growth[axis] * (t[axis] - foot))
            if not least < density * grown < np.inf:
                break
            nodes.append(node)
            masses.append(density * limit.RUNG)
            at_edge.append(density * (t[axis] + limit.RUNG >= reach))
    return nodes, masses, at_edge
