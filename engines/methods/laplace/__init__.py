"""The Laplace approximation to the path of a nonlinear model, by an iterated Gaussian smoother."""
