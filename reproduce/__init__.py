"""Commands that reproduce the figures in docs/. They are not part of the installed package."""
