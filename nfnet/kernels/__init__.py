"""Numba loops: arrays in, arrays out. Import these modules only where a compile is worth its wait."""
