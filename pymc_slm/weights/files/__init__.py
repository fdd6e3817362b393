"""The formats of weights files. Nothing here knows the `Weights` class."""
