"""Without a simulator: estimates of each policy, the choice among them, and the verdict."""
