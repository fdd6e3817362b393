"""Results with known Gaussian posteriors."""

import numpy as np
import xarray as xr

from pymc_slm.results import IMPACTS, build_result, mixture, with_impacts


def gaussian(mean, sd):
    return mixture([1.0], np.atleast_2d(mean), np.atleast_2d(sd))


def autoregressive(rng, shape, correlation):
    """Standard Gaussian chains (chain, draw, ...) with this lag-one correlation."""
    noise = rng.normal(size=shape)
    for draw in range(1, shape[1] if correlation else 0):
        noise[:, draw] *= np.sqrt(1 - correlation**2)
        noise[:, draw] += correlation * noise[:, draw - 1]
    return noise


def fake_result(
    beta=None, scalars=None, *, exact=True, impacts=True, correlation=0.0, seed=0, **attrs
):
    """`beta` and `scalars` map names to (mean, sd). Impacts are 1, 2 and 3 times beta."""
    beta = beta or {"Intercept": (1.0, 0.5), "x": (2.0, 0.1)}
    scalars = {"rho": (0.5, 0.05), "sigma": (1.0, 0.1)} if scalars is None else scalars
    rng = np.random.default_rng(seed)
    mean, sd = np.array(list(beta.values()), dtype=float).T
    draws = {"beta": mean + sd * autoregressive(rng, (4, 1000, len(beta)), correlation)}
    marginals = {"beta": (gaussian(mean, sd), (len(beta),))}
    for name, (centre, spread) in scalars.items():
        draws[name] = centre + spread * autoregressive(rng, (4, 1000), correlation)
        marginals[name] = (gaussian(centre, spread), ())
    defaults = {"method": "inla", "log_marginal_likelihood": -10.0} if exact else {"method": "nuts"}
    result = build_result(
        draws,
        dims={"beta": ("term",)},
        coords={"term": list(beta)},
        marginals=marginals if exact else None,
        observed={"y": np.arange(5.0)},
        attrs={**defaults, "response_digest": "abc", **attrs},
    )
    slopes = [i for i, term in enumerate(beta) if term != "Intercept"]
    if not (impacts and slopes):
        return result
    factors = dict(zip(IMPACTS, (1, 2, 3), strict=True))
    return with_impacts(
        result,
        [list(beta)[i] for i in slopes],
        {name: factor * draws["beta"][..., slopes] for name, factor in factors.items()},
        {n: gaussian(f * mean[slopes], f * sd[slopes]) for n, f in factors.items() if exact},
    )


def two_mode_result(in_second, *, exact, shift=0.0, seed=0):
    """rho and lam swap between (0.9, 0.1) and (0.1, 0.9); `in_second` is (chain, draw)."""
    rng = np.random.default_rng(seed)
    rho = np.where(in_second, 0.1, 0.9) + 0.03 * rng.normal(size=in_second.shape) + shift
    lam = np.where(in_second, 0.9, 0.1) + 0.03 * rng.normal(size=in_second.shape)
    modes = {"rho": [0.9, 0.1], "lam": [0.1, 0.9], "mass": [0.7, 0.3]}
    marginals = {
        name: (mixture(modes["mass"], np.array(modes[name])[:, None], 0.03), ())
        for name in ("rho", "lam")
    }
    return build_result(
        {"rho": rho, "lam": lam},
        dims={},
        coords={},
        marginals=marginals if exact else None,
        groups={"modes": xr.Dataset({n: ("mode", v) for n, v in modes.items()})} if exact else None,
    )


def reloaded(result, folder):
    path = folder / "result.nc"
    result.to_netcdf(path)
    with xr.open_datatree(path) as opened:
        return opened.load()
