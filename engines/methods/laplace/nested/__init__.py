"""The case of `laplace` in which some random effects are integrated by quadrature, outside the path."""
