"""The records of a formula model: its specification, and the design that it is read into."""

from pymc_slm.model.design.design import Design, design_of, find_design
