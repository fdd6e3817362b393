"""Each peer's side of a job. These run in the peer's own environment, without pymc_slm.

They name estimates by position: "rho", "lam", and lists "beta", "direct" and "total" over slopes.
"""
