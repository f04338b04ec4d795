"""Tables of observations, and the clock that they share."""
