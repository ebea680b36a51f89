"""MOREC as printed, in ordinary PyTorch. Start with `algorithm.morec`, which is Algorithm 1.

Shapes throughout: B rows, S state, A action, K members, M elites, C candidates.
"""
