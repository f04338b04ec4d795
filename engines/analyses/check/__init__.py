"""How far a fit can be trusted: its bands beside those of an exact or asymptotically exact method."""
