"""Sets a run beside the true system, or beside other runs. Nothing that trains depends on it."""
