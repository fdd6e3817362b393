"""A fitted design on other rows, or with other covariates."""
