"""Potential energy surfaces: anything that turns points into energies and derivatives."""
