"""Numerical pieces that know nothing of models or methods."""
