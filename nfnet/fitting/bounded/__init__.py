"""Least squares within bounds: minimize ‖b - A x‖² + λ²‖x‖² subject to lower ≤ x ≤ upper.

The bounds form a *box*. An unknown is either *bound*, which holds it on one of its bounds, or *free*. Each
choice of the bound unknowns is a *face* of the box, on which the problem is an ordinary one. The *descent* is
Aᵀ(b - A x) - λ²x. A point is a minimizer if its descent is zero for the free unknowns, and pulls no bound
unknown into the box. These are the Karush-Kuhn-Tucker conditions.

`search` finds the right face: `start` makes a first guess, `rounds` verifies or mends it, and `ties` chooses
among several minimizers. `solve` then gives x the derivative of the ordinary solve on that face.
"""
