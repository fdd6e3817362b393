"""How far INLA is from NUTS, and whether Monte Carlo error can account for it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

import pymc_slm as slm
from validation.accuracy.reference import BATCHES

TARGET = 0.05  # in sds for means, and as a share for sds
FALSE_ALARM = 0.01  # for a whole group of rows
GROUPS = {"beta": "coefficients", "gamma": "coefficients"} | dict.fromkeys(
    ("direct", "indirect", "total"), "impacts"
)


class Gap(NamedTuple):
    """The gaps of one group of rows, in means or in sds."""

    row: str  # the row furthest past the target, counted in its errors, or else the largest
    value: float
    error: float
    typical: float  # the root mean square over rows, with the Monte Carlo variance taken out
    verdict: str  # "met", "within error" or "MISSED"


def gaps_by_group(
    inla: xr.DataTree, nuts: xr.DataTree, for_hyperparameters: float = TARGET
) -> dict[str, tuple[Gap, Gap]]:
    table = slm.agreement(inla, nuts)
    rows = pd.DataFrame(
        {
            "gap": table["gap"],
            "gap_error": table["gap_mcse"],
            "sd_gap": table["sd_ratio"] - 1,
            "sd_error": table["sd_ratio_mcse"],
            "group": [GROUPS.get(row.partition("[")[0], "hyperparameters") for row in table.index],
        }
    )
    if "moments" in nuts:
        rows = pd.concat([rows, _latent_rows(inla, nuts["moments"].to_dataset())])
    found = {}
    for group, part in rows.groupby("group"):
        target = for_hyperparameters if group == "hyperparameters" else TARGET
        found[str(group)] = (
            judge(part["gap"], part["gap_error"], target),
            judge(part["sd_gap"], part["sd_error"], target),
        )
    return found


def _latent_rows(inla: xr.DataTree, moments: xr.Dataset) -> pd.DataFrame:
    ours = slm.summary(inla, var_names=moments.attrs["names"].split())
    theirs = moments.to_pandas().set_axis(ours.index)
    gap, sd_gap = (ours["mean"] - theirs["centre"]) / theirs["sd"], ours["sd"] / theirs["sd"] - 1
    return theirs[["gap_error", "sd_error"]].assign(gap=gap, sd_gap=sd_gap, group="latent values")


def judge(gaps: pd.Series, errors: pd.Series, target: float = TARGET) -> Gap:
    """A miss is a row past the target by more than the largest of so many errors would be."""
    size, error = np.abs(gaps.to_numpy()), errors.to_numpy()
    allowance = -stdtrit(BATCHES - 1, FALSE_ALARM / 2 / len(size))
    excess = np.nan_to_num(size - target - allowance * error, nan=np.inf)
    typical = np.sqrt(max(np.mean(size**2 - error**2), 0))
    missed = excess.max() > 0 or (len(size) >= 100 and typical > target)
    doubt = np.maximum(size, error)  # a small gap with a large error shows nothing
    row = (
        excess.argmax() if excess.max() > 0 else (doubt if doubt.max() > target else size).argmax()
    )
    verdict = "MISSED" if missed else "met" if doubt.max() <= target else "within error"
    return Gap(gaps.index[row], gaps.iloc[row], error[row], typical, verdict)
