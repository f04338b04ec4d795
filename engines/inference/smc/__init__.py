"""Sequential Monte Carlo: Feynman-Kac models, their proposals, and the one particle filter."""
