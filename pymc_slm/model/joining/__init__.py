"""Several responses in one model."""

from pymc_slm.model.joining.join import join, joined
from pymc_slm.model.joining.members import Member, members_of, with_forms
from pymc_slm.model.joining.writing import JoinedModel, ResponseModel
