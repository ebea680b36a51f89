"""The paper's synthetic task: a refrigerator whose door opens now and then."""

from refrigerator.env import Refrigerator

__all__ = ["Refrigerator"]
