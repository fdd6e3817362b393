"""What each `kind` of model is made of."""

from __future__ import annotations

from typing import NamedTuple


class Kind(NamedTuple):
    field: str  # the name of its distribution
    parameters: tuple[str, ...]
    durbin: bool = False  # whether covariates are lagged
    conditional: bool = False  # of the CAR family: a smooth field, with no noise of its own

    @property
    def has_lag(self) -> bool:
        return "rho" in self.parameters

    @property
    def has_error_matrix(self) -> bool:
        return "lam" in self.parameters and not self.conditional


KINDS = {
    "slm": Kind("SpatialLag", ("rho", "sigma")),
    "sem": Kind("SpatialError", ("lam", "sigma")),
    "sdm": Kind("SpatialLag", ("rho", "sigma"), durbin=True),
    "sdem": Kind("SpatialError", ("lam", "sigma"), durbin=True),
    "slx": Kind("Normal", ("sigma",), durbin=True),
    "sac": Kind("SAC", ("rho", "lam", "sigma")),
    "gns": Kind("SAC", ("rho", "lam", "sigma"), durbin=True),
    "iid": Kind("Normal", ("sigma",)),
    "icar": Kind("ICAR", ("sigma",), conditional=True),
    "leroux": Kind("Leroux", ("lam", "sigma"), conditional=True),
    "bym": Kind("BYM", ("sigma_spatial", "sigma_iid"), conditional=True),
    "bym2": Kind("BYM2", ("sigma", "phi"), conditional=True),
}
