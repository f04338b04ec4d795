"""The excitation of a Hawkes process, and its simulation."""
