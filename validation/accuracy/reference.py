"""A long NUTS run, cut down to what a comparison needs."""

import json
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_slm as slm

BATCHES = 50
# The target_accept of a second run, where the default one diverged and so is no reference.
CAREFUL = 0.99
LATENT = ("field", "field_spatial", "field_iid", "rw2_NOX", "y_unobserved", "me_w")


def run_nuts(model: pm.Model, chains: int, draws: int, path: Path) -> None:
    """Save the draws of parameters and impacts, and the moments of latent values."""
    options = {"chains": chains, "draws": draws, "cores": 1, "random_seed": 1, "progressbar": False}
    start = time.process_time()
    result = slm.fit(model, "nuts", **options)
    seconds = time.process_time() - start
    if at_first := int(result["sample_stats"]["diverging"].sum()):
        result = slm.fit(model, "nuts", target_accept=CAREFUL, **options)
    posterior = result["posterior"].to_dataset()
    latent = [name for name in LATENT if name in posterior]
    parameters = posterior.drop_vars(json.loads(result.attrs["latent"]), errors="ignore")
    groups = {"/": result.to_dataset(), "posterior": parameters}
    groups |= {name: result[name].to_dataset() for name in ("impacts", "modes") if name in result}
    if latent:
        values = np.concatenate([posterior[name].values for name in latent], axis=-1)
        groups["moments"] = moments(values).to_xarray().assign_attrs(names=" ".join(latent))
    kept = xr.DataTree.from_dict(groups)
    kept.attrs |= _convergence(result, parameters) | {"seconds": seconds, "at_first": at_first}
    path.parent.mkdir(parents=True, exist_ok=True)
    kept.to_netcdf(path)


def moments(values: np.ndarray) -> pd.DataFrame:
    """Means and sds, with their Monte Carlo errors from the spread between batches of draws."""
    values = values.reshape(-1, values.shape[-1])
    mean, sd = values.mean(axis=0), values.std(axis=0)
    batches = np.array_split((values - mean) / sd, BATCHES)
    first, second = (np.array([(batch**k).mean(axis=0) for batch in batches]) for k in (1, 2))
    errors = [moment.std(axis=0, ddof=1) / np.sqrt(BATCHES) for moment in (first, second / 2)]
    return pd.DataFrame({"centre": mean, "sd": sd, "gap_error": errors[0], "sd_error": errors[1]})


def _convergence(result: xr.DataTree, parameters: xr.Dataset) -> dict[str, float]:
    """Chains in different modes are judged each mode apart, without any that crossed."""
    chains, draws = parameters.sizes["chain"], parameters.sizes["draw"]
    mode = result["modes"]["chain_mode"].values if "modes" in result else np.zeros(chains)
    parts = [parameters.isel(chain=mode == number) for number in np.unique(mode[mode >= 0])]
    # R-hat needs two chains, so a lone one is cut in half.
    parts = [part if part.sizes["chain"] > 1 else _halves(part) for part in parts]
    return {
        "chains": chains,
        "draws": draws,
        "divergences": int(result["sample_stats"]["diverging"].sum()),
        "r_hat": max(float(v.max()) for part in parts for v in az.rhat(part).data_vars.values()),
        "ess": min(float(v.min()) for part in parts for v in az.ess(part).data_vars.values()),
    }


def _halves(chain: xr.Dataset) -> xr.Dataset:
    half, chain = chain.sizes["draw"] // 2, chain.drop_vars(["chain", "draw"])
    return xr.concat([chain.head(draw=half), chain.tail(draw=half)], "chain")
