"""What a user asks for: the top-level choices, and the settings that were given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from tyro.conf import Suppress

from morec.errors import MorecError, nearest
from morec.settings import TYPES, Values, checked

Recipe = Literal["default", "paper"]


@dataclass(frozen=True)
class Config:
    """One run. All that is not given comes from the recipe, the budget and the data."""

    algo: Literal["mopo", "mobile"] = "mopo"
    """Which uncertainty penalty to use."""
    budget: Literal["smoke", "quick", "paper"] = "quick"
    """smoke takes seconds and only proves the plumbing, quick minutes, and paper its tables."""
    filter: bool = True
    """Use the dynamics reward to choose transitions and to stop rollouts."""
    plain: bool = False
    """MOPO or MOBILE themselves: no filter, short rollouts, their own penalty weight."""
    exact: bool = False
    """No approximation for speed: float32, uncompiled, every discriminator, MOBILE's 10 draws."""
    seed: int = 0
    """Fixes every random choice."""
    device: str = "cpu"
    """Any torch device, such as cuda:0."""
    env: str | None = None
    """A gymnasium id to score the policy in. From Python, also an environment."""
    recipe: Recipe | None = None
    """paper is Algorithm 1 as printed, which --budget paper implies."""
    minutes: float | None = None
    """Size the networks and the number of updates to about this time on this machine."""
    label: str = ""
    """A name by which `morec compare` keeps this run apart from others."""
    given: Suppress[Mapping[str, Any]] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        optional = {"recipe": Recipe, "minutes": float}
        for spec in fields(self):
            if spec.name not in ("env", "given"):
                value, kind = getattr(self, spec.name), optional.get(spec.name, spec.type)
                if value is not None or spec.name not in optional:
                    object.__setattr__(self, spec.name, checked(spec.name, value, kind))
        if self.budget == "paper" and self.recipe == "default":
            raise MorecError("--budget paper is the paper's recipe. Give the default --minutes.")
        for key in self.given.keys() - TYPES.keys():
            raise MorecError(f"There is no setting {key!r}. Nearest: {nearest(key, TYPES)}.")
        given = {k: checked(k, x, TYPES[k]) for k, x in self.given.items() if x is not None}
        object.__setattr__(self, "given", given)

    def choices(self) -> Values:
        """The top-level choices, as a run's settings hold them."""
        return {spec.name: getattr(self, spec.name) for spec in fields(self)[:-1]} | {
            "recipe": self.recipe or ("paper" if self.budget == "paper" else "default"),
            "filter": self.filter and not self.plain,
            "env": self.env if isinstance(self.env, str) else "",
            "minutes": self.minutes or 0.0,
        }

    def override(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with more settings given, as in `override({"sac.epochs": 10})`."""
        top = {key: changes[key] for key in self.choices() if key in changes}
        dotted = {key: value for key, value in changes.items() if key not in top}
        return replace(self, **top, given={**self.given, **dotted})
