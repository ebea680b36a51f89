"""All that only an engineer's logs need: tables, targets, the control law and the export.

Only the command line and the public loaders import it.
"""
