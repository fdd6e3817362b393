"""The terms of a predictor: one file to each kind of term."""

from pymc_slm.model.terms.absent import Spillovers
from pymc_slm.model.terms.areal import Areal
from pymc_slm.model.terms.at_sites import SiteTerm
from pymc_slm.model.terms.base import Building, Call, Source, Term
from pymc_slm.model.terms.distributed import DistributedLag
from pymc_slm.model.terms.dynamic import Dynamic
from pymc_slm.model.terms.effect import Effect
from pymc_slm.model.terms.fixed import Fixed, FixedEffects
from pymc_slm.model.terms.group import Group
from pymc_slm.model.terms.kinds import KINDS, Kind
from pymc_slm.model.terms.linear import INTERCEPT, Linear
from pymc_slm.model.terms.matern import MaternTerm
from pymc_slm.model.terms.on_mesh import MeshTerm
from pymc_slm.model.terms.panel import PanelRows
from pymc_slm.model.terms.product import Cross, Product
from pymc_slm.model.terms.random import Random
from pymc_slm.model.terms.rows import FreeRows, GroupedRows, Rows
from pymc_slm.model.terms.smooth import Smooth
from pymc_slm.model.terms.spatial import BYM2Term, LerouxTerm, Spatial
from pymc_slm.model.terms.temporal import Temporal

# The functions of a formula that make a term of their own.
TERMS: dict[str, type[Effect]] = {
    "rw1": Smooth,
    "rw2": Smooth,
    "iid": Group,
    "fe": Fixed,
    "ar1": Temporal,
    "icar": Spatial,
    "bym2": BYM2Term,
    "leroux": LerouxTerm,
    "matern": MeshTerm,
    "dlag": DistributedLag,  # type: ignore[dict-item]  # it is read alike, and is in no product
}
