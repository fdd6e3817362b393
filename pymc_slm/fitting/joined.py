"""What a fit does for each response of a joined model, as if that stood alone."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pymc as pm

from pymc_slm.analysis.sandwich import is_wanted
from pymc_slm.inference.inla import Posterior
from pymc_slm.model.design.clusters import Refusal
from pymc_slm.model.joining import Member, members_of


def check_members(model: pm.Model) -> None:
    """Refuse before the work what could not be finished after it."""
    for member in (member for member in members_of(model) if member.response is not None):
        if is_wanted(design := member.model.design):
            raise Refusal(f"a joined model, as in {member.response!r}").of(design)


def coefficients_of(member: Member) -> list[str]:
    """The variables whose joint covariance gives its impacts exact marginals."""
    design = member.design
    return [*map(member.name, design.linear.variables)] * design.family.is_linear


@dataclass
class OwnPosterior(Posterior):
    """With one response's names, and with its coefficients as the only joint variables."""

    member: Member | None = None

    @classmethod
    def of(cls, whole: Posterior, member: Member) -> Self:
        affine, members = whole.rule.target.model.affine, members_of(member.whole)
        names = [n for each in members for n in coefficients_of(each) if n in affine]
        sizes = [affine[name].size for name in names]
        own = np.flatnonzero(np.repeat(np.isin(names, coefficients_of(member)), sizes))
        found = whole.description
        mean, covariance = found.joint_mean[:, own], found.joint_covariance[:, own[:, None], own]
        description = replace(found, joint_mean=mean, joint_covariance=covariance)
        return cls(**vars(replace(whole, description=description)), member=member)

    def at_nodes(self, name: str, theta: np.ndarray | None = None) -> np.ndarray:
        assert self.member is not None
        return super().at_nodes(self.member.name(name), theta)
