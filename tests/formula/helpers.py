"""Small data, and log densities of models and of their dense definitions."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytensor
from pytensor.compile.mode import Mode

from pymc_slm.model.design import design_of
from pymc_slm.weights import Weights

N = 30
PYTHON = Mode(linker="py", optimizer=None)


def ring(n=N, reach=(1, 2), island=False, style=None):
    """Areas 101, 102, ... on a circle, with one chord so that degrees differ."""
    size = n - island
    links = np.zeros((n, n))
    for step in reach:
        links[np.arange(size), (np.arange(size) + step) % size] = 1
    links[0, size // 2] = 1
    return Weights(np.maximum(links, links.T), ids=np.arange(101, 101 + n), style=style)


def table(n=N, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(3, 2, n)
    trials = rng.integers(3, 12, n)
    return pd.DataFrame(
        {
            "tract": np.arange(101, 101 + n),
            "x": x,
            "z": rng.gamma(2, 3, n),
            "g": ["b", *rng.choice(["a", "b", "c"], n - 1)],
            "k": np.resize([1993, 1994, 1995, 1996], n),
            "y": 7 + x + rng.normal(size=n),
            "count": rng.poisson(4, n),
            "sick": rng.integers(0, 2, n),
            "trials": trials,
            "hits": rng.binomial(trials, 0.4),
            "w": rng.uniform(0.5, 3, n),
            "o": rng.normal(0, 0.3, n),
        }
    )


def evaluator(model):
    """From values of the free variables to their log densities and the Deterministics."""
    from pymc.logprob.basic import conditional_logp
    from pytensor.graph.replace import graph_replace

    values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    terms = conditional_logp(values | data)
    outputs = {f"logp {rv.name}": terms[value].sum() for rv, value in (values | data).items()}
    derived = [*model.deterministics, *model.potentials]
    replaced = graph_replace(derived, values | data, strict=False) if derived else []
    outputs |= dict(zip([d.name for d in derived], replaced, strict=True))
    function = pytensor.function(
        list(values.values()), list(outputs.values()), mode=PYTHON, on_unused_input="ignore"
    )

    def evaluate(point):
        arguments = [np.asarray(point[rv.name], dtype=float) for rv in values]
        found = dict(zip(outputs, function(*arguments), strict=True))
        logps = [value for name, value in found.items() if name.startswith("logp ")]
        potentials = [found[potential.name].sum() for potential in model.potentials]
        return dict(point) | found | {"logp": sum(logps) + sum(potentials)}

    return evaluate


def random_point(model, seed=0):
    """Hyperparameters well inside their ranges; anything else standard normal."""
    rng = np.random.default_rng(seed)
    point = {}
    for rv in model.free_RVs:
        shape = rv.type.shape
        if None in shape:
            shape = rv.shape.eval(mode=PYTHON)
        point[rv.name] = rng.normal(size=shape) if len(shape) else rng.uniform(0.1, 0.8)
        if rv.name.startswith("rw"):
            point[rv.name] -= point[rv.name].mean()
    return point


def at_random(model, seed=0, **values):
    return evaluator(model)(random_point(model, seed) | values)


def filtered_normal(x, mean, sigma, W, M, rho=0.0, lam=0.0, weights=1.0):
    """The log density of x when (I - lam M)((I - rho W) x - mean) is independent noise."""
    from scipy import stats

    identity = np.eye(len(x))
    lag, error = identity - rho * W, identity - lam * M
    root = np.linalg.inv(error @ lag) * sigma / np.sqrt(weights)
    return stats.multivariate_normal(np.linalg.solve(lag, mean), root @ root.T).logpdf(x)


def read(model_or_design):
    """What was read from the table, by plain names."""
    is_model = hasattr(model_or_design, "free_RVs")
    design = design_of(model_or_design) if is_model else model_or_design
    linear, rows = design.linear, design.rows
    return SimpleNamespace(
        **vars(design.response),
        X=linear.X,
        WX=linear.WX,
        terms=linear.names,
        factors=linear.factors,
        lag_terms=linear.lag_names,
        lag_factors=linear.lag_factors,
        table=design.arguments.data,
        ids=rows.ids,
        W=rows.weights,
        M=rows.M,
        area=rows.area,
        fixed=design.fixed,
        effects=design.effects,
        arguments=vars(design.arguments),
    )
