"""A problem on a time grid, as arrays that compiled code can take."""
