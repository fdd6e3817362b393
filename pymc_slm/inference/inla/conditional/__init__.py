"""The posterior of the latent values at one value of the hyperparameters."""
