"""One step ahead: the filtered state, each observation's prediction and residual, and what those leave over."""
