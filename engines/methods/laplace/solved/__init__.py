"""The case of `laplace` in which the prior has no noise, so that the path is the solution of an ODE."""
