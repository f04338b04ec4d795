"""Particle filters for any SDE (Subramani, A Particle Filter Method of Inference for SDEs)."""
