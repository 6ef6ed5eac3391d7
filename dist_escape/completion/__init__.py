"""Fills the gaps of a table of measurements from a factorization of its other cells."""
