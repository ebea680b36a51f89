"""What a real plant adds to the learned model: a history, set points, limits and trips."""
