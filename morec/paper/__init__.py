"""MOREC as printed, in ordinary PyTorch. Start with `algorithm.morec`, which is Algorithm 1.

This folder needs only torch and numpy, so it can be copied out alone.
Shapes throughout: B rows, S state, A action, K members, M elites, C candidates.
"""
