"""The one door from a run to `morec.plant`, for tables and controllers with a memory."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from morec.config import LogsConfig
from morec.data.transitions import Transitions
from morec.runs.folder import Run

if TYPE_CHECKING:
    from morec.judge.estimate import Judge, Trial
    from morec.judge.simulation import Simulation
    from morec.paper.sac import Actor
    from morec.recipe.problem import Problem


class Sections(NamedTuple):
    """For the top of the report."""

    headline: str = ""  # plain text
    figures: str = ""  # HTML, as are the pictures
    pictures: Sequence[str] = ()


class Extension:
    """What a kind of system adds at each step of a run. This one adds nothing."""

    def check(self, logs: LogsConfig, data: Transitions) -> None:
        """Refuse settings that do not fit the data, before anything is written."""

    def prepared(self, data: Transitions, logs: LogsConfig, like: Run | None) -> Transitions:
        """The data as it is trained on. Its columns are to be those of the run `like`, if any."""
        return data

    def store(self, run: Run, data: Transitions) -> None:
        """Keep what later steps need of the data."""

    def problem(self, run: Run, problem: "Problem") -> "Problem":
        return problem

    def learn_more(self, parts: Any) -> None:
        """Add candidates to those of Algorithm 1."""

    def doubts(self, run: Run) -> list[str] | None:
        """Why the logs cannot show the actions' effects. None leaves that to the clone."""
        return None

    def figures(
        self, run: Run, verdict: dict[str, Any], judge: "Judge", trial: "Trial", actor: "Actor"
    ) -> dict[str, Any]:
        return verdict

    def report(
        self, run: Run, verdict: dict[str, Any], simulation: "Simulation | None"
    ) -> Sections:
        return Sections()


def extension_for(is_table: bool, logs: LogsConfig) -> Extension:
    if not (is_table or logs.has_memory):
        return Extension()
    from morec.plant.extension import Plant

    return Plant()


def extension_of(run: Run) -> Extension:
    return extension_for(bool(run.data.about.state), run.config.logs)
