"""Particle filters, with the adjoint along their ancestry, for process noise in many dimensions."""
