"""Dense covariances of the structured terms, and a small table of areas and years."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

import pymc_slm as slm

IDS = np.array(list("abcdefgh"))
YEARS = np.array([2000.0, 2001, 2002, 2004, 2005])
PAIRS = [(0, 1), (1, 2), (2, 3), (0, 2), (4, 5), (5, 6)]  # two components, and an island


def links_of(pairs, n):
    links = np.zeros((n, n))
    links[tuple(np.transpose(pairs))] = 1
    return links + links.T


LINKS = links_of(PAIRS, 8)
W = slm.Weights(LINKS, ids=IDS)


def table(seed=0):
    """Shuffled rows, of which some cells have none and some two."""
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([IDS, YEARS], names=["id", "year"]).to_frame(index=False)
    data = data.iloc[rng.permutation(np.r_[3:40, 10:16])].reset_index(drop=True)
    n = len(data)
    return data.assign(
        g=rng.choice(list("uvw"), n),
        x=rng.normal(1, 1, n),
        z=rng.uniform(1, 3, n),
        y=rng.normal(size=n),
        cases=rng.poisson(6, n),
        expected=rng.uniform(4, 8, n),
    )


def scaled(covariance):
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def laplacian(links):
    return np.diag(links.sum(axis=1)) - links


def icar():
    R = laplacian(LINKS)
    return block_diag(*(scaled(np.linalg.pinv(R[s, s])) for s in (np.s_[:4], np.s_[4:7])), 1.0)


def bym2(phi):
    return phi * icar() + (1 - phi) * np.eye(8)


def leroux(lam, links=LINKS):
    return np.linalg.inv(lam * laplacian(links) + (1 - lam) * np.eye(len(links)))


def ar1(rho, t=YEARS):
    return rho ** np.abs(np.subtract.outer(t, t))


def walk_precision(order, t, period=None):
    n, eye = len(t), np.eye(len(t))
    gaps = np.diff(t) if period is None else np.diff(t, append=t[0] + period)
    slopes = [(eye[(i + 1) % n] - eye[i]) / gap for i, gap in enumerate(gaps)]
    if order == 1:
        return sum(np.outer(s, s) * gap for s, gap in zip(slopes, gaps, strict=True))
    turns = range(period is None, len(gaps))
    bends = [(slopes[i] - slopes[i - 1]) / np.sqrt((gaps[i] + gaps[i - 1]) / 2) for i in turns]
    return sum(np.outer(bend, bend) for bend in bends)


def walk(order, t=YEARS, period=None):
    """In a product, the slope of rw2 from end to end is N(0, 1) for each sd of the times."""
    bends = scaled(np.linalg.pinv(walk_precision(order, t, period), hermitian=True, rcond=1e-11))
    if order == 1 or period:
        return bends
    line, ends = (t - t.mean()) / t.std(), np.eye(len(t))[-1] - np.eye(len(t))[0]
    level = np.eye(len(t)) - np.outer(line, ends) / (ends @ line)
    return level @ bends @ level.T + np.outer(line, line)


def by_row(data, column, covariance, levels=None):
    levels = levels if levels is not None else {"id": IDS, "year": YEARS, "g": list("uvw")}[column]
    index = pd.Index(levels).get_indexer(data[column])
    return covariance[np.ix_(index, index)]


def log_density(y, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(y)
