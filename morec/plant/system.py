"""A plant as its learners and its judge see it."""

from morec.judge.estimate import Judge, Trial
from morec.paper.buffer import Rows
from morec.paper.sac import Actor
from morec.plant import tracking
from morec.plant.margins import margins, warnings
from morec.plant.problem import PlantProblem
from morec.recipe.problem import Problem
from morec.runs.stages import repeatably
from morec.runs.system import System
from morec.settings import Values


class Plant(System):
    def problem(self, rows: Rows, for_judge: bool = False) -> PlantProblem:
        return PlantProblem.of(self.run, super().problem(rows, for_judge))

    def unshown(self, problem: Problem, clone: Actor) -> list[str]:
        run, data, loop = self.run, self.run.data, tracking.load_loop(self.run)
        doubts = tracking.doubts_about_loop(run, loop) if loop else super().unshown(problem, clone)
        for name, value in data.about.target.items():
            low, high = (bound[data.about.state.index(name)] for bound in data.observed)
            if not isinstance(value, str) and not low <= value <= high:
                doubts.append(
                    f"The target {name}={value:g} lies outside the logs ({low:g} to {high:g}): log "
                    "the plant near it."
                )
        return doubts

    def completed(self, figures: Values, judge: Judge, trial: Trial, actor: Actor) -> Values:
        run, figures = self.run, tracking.with_plant_figures(self.run, figures, judge, trial)
        if not (run.data.about.has_objective and figures["outcome"] == "better"):
            return figures  # for one that is not advised, the margins wait for the report
        with repeatably(run, "margins"):
            found = margins(run, judge.simulation, actor, figures["logged_return"])
        return figures | found | {"reason": " ".join([figures["reason"], *warnings(found)])}
