"""The methods whose laws are Gaussian: `kalman` exactly, and `linearised` by approximation."""
