"""The layout of a result, its marginals and its summary."""

from pymc_slm.results.files import load
from pymc_slm.results.layout import (
    CHAINS,
    FLOW_EFFECTS,
    IMPACTS,
    build_result,
    marginal_of,
    with_impacts,
)
from pymc_slm.results.marginal import Marginal, stack
from pymc_slm.results.mixtures import discrete, mix_marginals, mixture
from pymc_slm.results.modes import nearest_modes
from pymc_slm.results.reading import (
    Quantity,
    matching,
    names_term,
    quantities,
    quantity,
    selecting,
    variable_names,
)
from pymc_slm.results.storage import check_result, finish, json_attr, response_digest, safe_labels
from pymc_slm.results.summaries import interval_probs, quantile_labels, summary
