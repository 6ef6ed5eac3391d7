"""The solver for likelihoods: proximal Newton steps around the kernels of least squares."""
