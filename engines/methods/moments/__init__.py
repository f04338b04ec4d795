"""Moment-based variational inference (Wildner and Koeppl)."""
