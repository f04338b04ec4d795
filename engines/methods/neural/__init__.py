"""Neural smoothing: a network supplies the drift of the posterior SDE."""
