"""Made-up posteriors, and the models' definitions in dense algebra."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special

import pymc_slm as slm
from pymc_slm.results import build_result
from tests.graphs import contiguity, nearest

N = 24
RESPONSES = {"gaussian": "y", "student_t": "y", "poisson": "count", "negative_binomial": "count"}


def table(n=N, seed=0):
    rng = np.random.default_rng(seed)
    columns = {name: rng.normal(size=n) for name in ("x", "z", "y", "shift")}
    return pd.DataFrame(columns).assign(
        count=rng.poisson(3, n),
        flag=rng.integers(0, 2, n),
        weight=rng.uniform(0.5, 2, n),
        group=np.arange(n) % 4,
    )


def weights(name, n=N):
    if name == "knn":
        return slm.Weights(nearest(n, 3))
    if name == "raw":
        links = nearest(n, 4).toarray() * np.random.default_rng(1).uniform(0.1, 2, (n, n))
        return slm.Weights(links, style="raw")
    return slm.Weights(contiguity(n, islands=2), style="binary" if name == "binary" else "row")


def build(right, data, W, kind, family="gaussian", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        formula = f"{RESPONSES.get(family, 'flag')} ~ {right}"
        model = slm.build_model(formula, data, W, kind, family, lag_intercept=False, **options)
    model.definition = define(right, data, W, kind, family, **options)
    return model


def define(right, data, W, kind, family, **options):
    """What the arguments of `build` mean, worked out from them alone. Rows are in W's order."""
    terms = [term.replace("**", " ** ") for term in right.split(" + ") if term != "iid(group)"]
    columns = [data.eval(term.removeprefix("I").replace(":", "*")) for term in terms]
    lagged = [options["durbin"]] if "durbin" in options else terms
    area = options.get("area")

    def per_row(name):
        return data[options[name]].to_numpy() if name in options else None

    fixed = dict(options.get("priors", {}))
    one_each = area is None and kind not in ("icar", "leroux", "bym", "bym2")
    if one_each and family not in RESPONSES and "trials" not in options:
        fixed["sigma"] = 1.0
    return SimpleNamespace(
        kind=kind,
        family=family,
        y=data[RESPONSES.get(family, "flag")].to_numpy(float),
        X=np.column_stack([np.ones(len(data)), *columns]),
        terms=["Intercept", *terms],
        lag_terms=lagged if kind in ("sdm", "sdem", "slx", "gns") else [],
        groups=data["group"].to_numpy() if "iid(group)" in right else None,
        W=W,
        M=options.get("M", W) if kind in ("sem", "sdem", "sac", "gns") else None,
        grouped=area is not None,
        area=np.arange(W.n)
        if area is None
        else np.asarray(data[area] if np.ndim(area) == 0 else area),
        offset=per_row("offset"),
        case_weights=per_row("case_weights"),
        latent_noise=options.get("latent_noise", True),
        fixed=fixed,
    )


def made_up(model, count=60, width=1.0, seed=0, **given):
    """A result whose draws are spread over the parameter space, and those draws by name."""
    design, rng = model.definition, np.random.default_rng(seed)
    draws = {}
    for name, terms in (("beta", design.terms), ("gamma", design.lag_terms)):
        if terms:
            draws[name] = rng.normal(0, 0.3, len(terms)) + rng.normal(
                0, 0.1 * width, (count, len(terms))
            )
    if design.groups is not None:
        draws["iid_group"] = rng.normal(0, 0.3, (count, len(set(design.groups))))
    for name in sorted(rv.name for rv in model.free_RVs if rv.ndim == 0):
        matrix, spread = {"rho": design.W, "lam": design.M}.get(name), rng.uniform(-1, 1, count)
        if matrix is None:
            draws[name] = 0.5 + 0.4 * width * spread + 8 * (name in ("nu", "alpha"))
        else:
            draws[name] = (0.3 + 0.5 * width * spread) / matrix.curve.radius
    draws |= given
    result = build_result(
        {name: values.reshape(2, count // 2, *values.shape[1:]) for name, values in draws.items()},
        dims=model.named_vars_to_dims,
        coords=model.coords,
    )
    return result, draws


def without_long_draws(result):
    """As a fit returns it where variables of over 100 values are too large to keep their draws."""
    posterior, lean = result["posterior"].to_dataset(), result.copy()
    long = [name for name, draws in posterior.items() if draws[0, 0].size > 100]
    lean["posterior"] = posterior.drop_vars(long)
    return lean


def one_draw(design, draws, index):
    return design.fixed | {name: values[index] for name, values in draws.items()}


def intrinsic_covariance(links, scale):
    islands = links.sum(axis=1) == 0
    covariance = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, hermitian=True)
    if scale:
        covariance /= np.exp(np.log(covariance.diagonal()[~islands]).mean())
    return covariance + np.diag(islands * 1.0)


def covariance(design, p):
    """Of the field, by area."""
    eye, links = np.eye(design.W.n), (design.W.sparse.toarray() > 0) * 1.0
    if not design.latent_noise:
        return 0 * eye
    if design.kind == "icar":
        return p["sigma"] ** 2 * intrinsic_covariance(links, False)
    if design.kind == "bym":
        return (
            p["sigma_spatial"] ** 2 * intrinsic_covariance(links, False) + p["sigma_iid"] ** 2 * eye
        )
    if design.kind == "bym2":
        return p["sigma"] ** 2 * (
            p["phi"] * intrinsic_covariance(links, True) + (1 - p["phi"]) * eye
        )
    if design.kind == "leroux":
        structure = np.diag(links.sum(axis=1)) - links
        return p["sigma"] ** 2 * np.linalg.inv((1 - p["lam"]) * eye + p["lam"] * structure)
    root = p["sigma"] * eye
    if design.case_weights is not None and not design.grouped:
        root = root / np.sqrt(design.case_weights)
    for name, matrix in (("lam", design.M), ("rho", design.W)):
        if name in p:
            root = np.linalg.solve(eye - p[name] * matrix.sparse.toarray(), root)
    return root @ root.T


def latent_mean(design, p, X=None):
    """Without the offset."""
    X = design.X if X is None else X
    X_unlagged = X[:, [design.terms.index(term) for term in design.lag_terms]]
    W, member = design.W.sparse.toarray(), np.eye(design.W.n)[design.area]
    mean = X @ p["beta"] + (0 if design.groups is None else p["iid_group"][design.groups])
    if "gamma" in p:
        mean = mean + member @ W @ (member / member.sum(axis=0)).T @ X_unlagged @ p["gamma"]
    return np.linalg.solve(np.eye(len(W)) - p["rho"] * W, mean) if "rho" in p else mean


def expected(family, mean, sd):
    """E[y] by brute quadrature over the latent noise."""
    if family == "threshold_probit":
        return special.ndtr(mean / sd)
    z = np.linspace(-16, 16, 321)
    eta = mean[:, None] + sd[:, None] * z
    inverse = {"probit": special.ndtr, "logit": special.expit}.get(family, np.exp)
    values = eta if RESPONSES.get(family) == "y" else inverse(eta)
    return values @ np.exp(-(z**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)


def effects_matrix(design, p, regressors, scale="response", step=1e-5):
    """S[i, j] by central differences. `regressors(change)` gives X with the covariate moved."""
    sd = np.sqrt(covariance(design, p).diagonal())[design.area]
    offset = 0 if design.offset is None else design.offset

    def mean_response(change):
        mean = latent_mean(design, p, regressors(change)) + offset
        return mean if scale == "link" else expected(design.family, mean, sd)

    steps = step * np.eye(len(design.y))
    return np.column_stack([mean_response(h) - mean_response(-h) for h in steps]) / (2 * step)


def moving(design, term):
    return lambda change: design.X + np.outer(change, np.array(design.terms) == term)


def five_numbers(draws):
    quantiles = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), *quantiles])
