"""Algorithm 2 and Proposition 1 on tables, with exact gradients and projections."""

from tabular.descent_ascent import Solution, solve

__all__ = ["Solution", "solve"]
