"""The modes of the hyperparameters, and rules that integrate over them."""
