"""Cut each row's time at risk into the intervals of the baseline hazard."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_slm.inference.lgm import Followed
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.values import as_affine
from pymc_slm.numerics.likelihoods import Hazard


def followed_sites(rv: Variable, reader: GraphReader) -> Followed:
    """For a `CoxRV`."""
    eta, baseline = (
        as_affine(each, f"the log hazard of {rv.name!r}") for each in reader.parameters(rv)
    )
    own = rv.owner.op.follow_up
    at_risk, is_new = own.at_risk[own.order], np.diff(own.subject[own.order], prepend=-1) != 0
    counts, interval, last = np.diff(at_risk.indptr), at_risk.indices, at_risk.indptr[1:] - 1
    ended, pace, window = np.zeros((3, at_risk.nnz))
    ended[last], pace[last] = own.ended[own.order], own.log_pace[own.order]
    window[last] = own.window[own.order]
    pieces = Hazard(ended, at_risk.data / np.exp(pace), window, own.rough()[interval] + pace)
    return Followed(
        rv.name,
        eta.take(own.order.repeat(counts)) + baseline.take(interval) + pace,
        lambda: pieces,
        pieces=pieces,
        subject=(is_new.cumsum() - 1).repeat(counts),
        at_entry=eta.take(own.order[is_new]),
    )
