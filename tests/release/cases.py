"""Programs written against release 0.1.0: its models, and the questions asked of their results."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_slm as slm

ARCHIVE, INTERFACE = "saved.tar.xz", "interface.json"
SIDE = 5
PLAIN = "y ~ x + z"
# name: formula, kind, family, and further arguments of build_model
FORMULAS = {
    "iid": (PLAIN, "iid", "gaussian", {}),
    "slm": (PLAIN, "slm", "gaussian", {}),
    "sem": (PLAIN, "sem", "gaussian", {}),
    "sac": (PLAIN, "sac", "gaussian", {"case_weights": "exposure"}),
    "gns": (PLAIN, "gns", "gaussian", {"durbin": "x", "priors": {"lam": 0.3}}),
    "sdm_missing": ("gaps ~ x + C(group)", "sdm", "gaussian", {}),
    "slm_censored": ("capped ~ x", "slm", "gaussian", {"censoring": (2.5, None)}),
    "slm_smooth": ("y ~ x + rw2(z, bins=6) + iid(group)", "slm", "gaussian", {}),
    "slm_uncentred": ("y ~ x * year + I(year**2)", "slm", "gaussian", {}),
    "sdem_student": ("y ~ x", "sdem", "student_t", {}),
    "slx_logit": ("wins ~ x", "slx", "logit", {"trials": "games", "latent_noise": False}),
    "sem_probit": ("high ~ x", "sem", "probit", {}),
    "slm_threshold": ("high ~ x", "slm", "threshold_probit", {}),
    "icar_walk": ("y ~ x + rw1(z, bins=5)", "icar", "gaussian", {}),
    "leroux_negative_binomial": ("count ~ x", "leroux", "negative_binomial", {}),
    "bym_areas": ("y ~ x", "bym", "gaussian", {"id": None, "area": "home"}),
    "bym2_poisson": ("count ~ x", "bym2", "poisson", {"offset": "log(exposure)"}),
    "sdm_nuts": (PLAIN, "sdm", "gaussian", {}),
}
AVERAGED = ["iid", "slm", "sem"]
NAMES = [*FORMULAS, "by_hand", "average"]
WITH_CRITERIA = ("slm", "sem_probit")


def weights():
    """A rook lattice whose ids are text."""
    path = np.eye(SIDE, k=1) + np.eye(SIDE, k=-1)
    links = np.kron(path, np.eye(SIDE)) + np.kron(np.eye(SIDE), path)
    return slm.Weights(links, ids=[f"a{i:02}" for i in range(SIDE**2)])


def simulate():
    rng, W = np.random.default_rng(0), weights()
    x, z, noise = rng.normal(size=(3, W.n))
    y = np.linalg.solve(np.eye(W.n) - 0.4 * W.sparse.toarray(), 1 + x - 0.5 * z + 0.6 * noise)
    exposure = rng.uniform(1, 3, W.n)
    columns = {"id": list(W.ids), "x": x, "z": z, "y": y, "exposure": exposure, "games": 10}
    return pd.DataFrame(columns).assign(
        year=rng.integers(1990, 2021, W.n),
        group=rng.choice(list("pqr"), W.n),
        home=rng.choice(list(W.ids), W.n),
        gaps=np.where(np.arange(W.n) % 4 == 1, np.nan, y),
        capped=np.where(y < 2.5, y, np.nan),
        high=(y + rng.normal(size=W.n) > np.median(y)).astype(int),
        count=rng.poisson(exposure * np.exp(y / 2)),
        wins=rng.binomial(10, 1 / (1 + np.exp(1.5 - y))),
    )


def build(name, data):
    """The model of a case, or None for the average."""
    W = weights()
    if name in FORMULAS:
        formula, kind, family, more = FORMULAS[name]
        return slm.build_model(formula, data, W, kind, family, **{"id": "id", **more})
    if name == "average":
        return None
    with pm.Model(coords={"term": ["x", "z"], "area": list(W.ids)}) as model:
        beta = pm.Normal("beta", 0, 3, dims="term")
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma")
        mu = data[["x", "z"]].to_numpy() @ beta
        field = slm.SpatialLag("field", mu=mu, rho=rho, sigma=sigma, W=W, dims="area")
        pm.Poisson("y", pm.math.exp(field), observed=data["count"].to_numpy())
    return model


def exact_tables(name, result, model, data):
    """Tables that follow from the saved numbers alone."""
    tables = {"summary": slm.summary(result)}
    if name == "by_hand":
        return tables | {"link": slm.impacts(result, model, scale="link")}
    tables["impacts"] = slm.impacts(result)
    if name == "average":
        return tables
    return tables | {
        "link": slm.impacts(result, model, scale="link"),
        "wrt": slm.impacts(result, model, wrt="x"),
        "by_area": slm.impacts(result, model, by="area", terms="x"),
        "fitted": slm.fitted(result, model),
        "residuals": slm.residuals(result, model),
    }


def simulated_tables(name, result, model, data, seed):
    """Tables that may add random numbers to the saved draws."""
    if name not in FORMULAS:
        return {}
    changed = data.assign(x=data["x"] + (data["z"] > 0))
    return {
        "predict": slm.predict(result, model, random_seed=seed),
        "mean": slm.predict(result, model, what="mean", rows="all", random_seed=seed),
        "scenario": slm.predict(result, model, changed, what="change", random_seed=seed),
    }


def figures(name, result):
    """The figures that suit a case."""
    held = set(result["posterior"].data_vars)
    drawn = {"marginals": slm.plot_marginals(result, "beta[x]")}
    if name in ("slm", "sdm_nuts", "bym2_poisson", "average"):
        drawn["impacts"] = slm.plot_impacts(result, ["x"], style="densities")  # then the default
    if name == "sac":
        drawn["joint"] = slm.plot_joint(result, "rho", "lam")
    if name == "average":
        drawn["compare"] = slm.plot_compare(result)
    if name in ("slm_smooth", "icar_walk"):
        drawn["smooth"] = slm.plot_smooth(result)
    if "field" in held:
        drawn["map"] = slm.plot_map(result, (SIDE, SIDE))
    if name in ("gns", "sdm_nuts"):
        drawn["spillover"] = slm.plot_map(result, (SIDE, SIDE), source="a12", term="x", W=weights())
    return drawn


def plotted(figure):
    """The numbers in the lines, bars and images of a figure's first panel."""
    panel = figure.axes[0]
    parts = [line.get_xydata() for line in panel.lines]
    parts += [bar.get_bbox().size for bars in panel.containers for bar in bars]
    parts += [np.ma.filled(image.get_array(), np.nan) for image in panel.images[:1]]
    return np.concatenate([np.ravel(part) for part in [[], *parts]])
