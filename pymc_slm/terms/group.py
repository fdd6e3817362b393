"""iid(g): a Normal effect for each group."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm import fields
from pymc_slm.common import Values
from pymc_slm.distributions.generic import Part
from pymc_slm.families import Family, Response
from pymc_slm.terms.base import Call, Source
from pymc_slm.terms.effect import Effect, argument, at_levels, require_levels
from pymc_slm.terms.rows import indicator
from pymc_slm.terms.tables import whole_as_integers


class Group(Effect):
    takes_labels, yields_to_user = True, False

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        call.options(f"{call.function}(group)")
        groups = _groups(call, source)
        levels = require_levels(call, np.array(groups.categories), 2)
        return cls(call, levels, indicator(groups.codes.astype(np.intp), len(levels)))

    def project(self, source: Source) -> sparse.csr_array:
        groups = np.asarray(_groups(self.call, source))
        index = pd.Index(self.levels).get_indexer(groups)
        return at_levels(self.call, groups, index, len(self.levels))

    def parts(self, values: Values, family: Family, response: Response) -> Sequence[Part]:
        return [Part(fields.independent(len(self.levels)), values[f"sigma_{self.name}"])]


def _groups(call: Call, source: Source) -> pd.Categorical:
    return pd.Categorical(whole_as_integers(argument(call, source)))
