"""Loops that Numba compiles. Import these modules only where a compile is worth its wait.

A kernel cannot allocate, so its caller passes every array that it writes, work space included.
"""
