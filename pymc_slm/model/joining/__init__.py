"""Several responses in one model."""

from pymc_slm.model.joining.join import join
from pymc_slm.model.joining.members import Member, members_of
from pymc_slm.model.joining.writing import JoinedModel
