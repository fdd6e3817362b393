"""What each `kind` of model is made of."""

from typing import NamedTuple

from pymc_slm.model.terms import areal


class Kind(NamedTuple):
    field: type[areal.Areal]
    durbin: bool = False  # whether covariates are lagged
    structure: str = "autoregressive"  # kinds that share it share the meaning of lam and sigma

    @property
    def has_lag(self) -> bool:
        return "rho" in self.field.names

    @property
    def has_error_matrix(self) -> bool:
        return "lam" in self.field.names and self.field.has_innovations

    @property
    def needs_field(self) -> bool:
        """False where `latent_noise=False` leaves a plain generalised linear model."""
        return self.field not in (areal.IndependentKind, areal.Areal)


KINDS = {
    "slm": Kind(areal.Lag),
    "sem": Kind(areal.Error),
    "sdm": Kind(areal.Lag, durbin=True),
    "sdem": Kind(areal.Error, durbin=True),
    "slx": Kind(areal.IndependentKind, durbin=True),
    "sac": Kind(areal.LagAndError),
    "gns": Kind(areal.LagAndError, durbin=True),
    "iid": Kind(areal.IndependentKind),
    "icar": Kind(areal.Intrinsic, structure="Intrinsic"),
    "leroux": Kind(areal.LerouxKind, structure="Leroux"),
    "bym": Kind(areal.BYM, structure="BYM"),
    "bym2": Kind(areal.BYM2Kind, structure="BYM2"),
    "none": Kind(areal.Areal),
}
