"""Runs: training into a folder, and all that reads one."""
