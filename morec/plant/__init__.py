"""All that only an engineer's logs need: tables, targets, the control law and the export.

The core reaches it only through `load_dataset`, `load_policy` and `morec.runs.extension`.
"""
