"""The tasks `fit` and `verify`."""
