"""A new result, with no more of a record than the releases kept."""

import json

from pymc_slm.analysis.joint.carried import model_of
from pymc_slm.analysis.joint.migration import _checksums
from pymc_slm.model.design import design_of


def as_released(result):
    earlier, checksums = result.copy(), _checksums(design_of(model_of(result)))
    del earlier["specification"], earlier.attrs["fingerprints"], earlier.attrs["pymc_slm_groups"]
    earlier.attrs.update(pymc_slm_format=1, design_checksums=json.dumps(checksums))
    return earlier
