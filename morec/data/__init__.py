"""From names, files and dicts to `Transitions`. Nothing here imports torch."""
