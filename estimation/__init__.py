"""Estimation by the simulated method of moments."""
