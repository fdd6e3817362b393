"""What every package may use: names for types, read-only records and warnings."""

from pymc_slm.common.names import prefix_of
from pymc_slm.common.notices import SlmWarning, expecting, show, warn
from pymc_slm.common.records import FrozenDict, ReadOnly
from pymc_slm.common.types import PerRow, Seed, Table, Tensor, Value, Values, WeightsLike
