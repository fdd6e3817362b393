"""From a `pm.Model` to a latent Gaussian model in NumPy, or a refusal."""

from pymc_slm.inference.reader.attempts import obstacles, read_model
from pymc_slm.inference.reader.model import data_variables
from pymc_slm.inference.reader.plain import plain_model
from pymc_slm.inference.reader.values import UnreadableModel
