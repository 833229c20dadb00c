"""Small problems, whose implicit steps would be all overhead: a few panels of a high degree.

On each panel u is a polynomial in t^α, found at all its nodes at once. At α = 1 that is the Radau
IIA method. What it cannot finish, or cannot vouch for, is left to implicit steps.
"""
