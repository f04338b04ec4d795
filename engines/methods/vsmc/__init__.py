"""Variational sequential Monte Carlo (Hirt and Dellaportas)."""
