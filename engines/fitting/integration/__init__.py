"""Integration over the parameters, after a deterministic method has found their mode. `integrating` gives the order."""
