"""The parts that a run hands to Algorithm 1: the recipe's learners, each stored as it ends."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import nn

from morec.config import DynamicsConfig
from morec.fast.beside import beside
from morec.fast.distill import DistilledReward, Distilling, student_of
from morec.fast.mobile import penalty_with
from morec.fast.mode import running
from morec.paper.algorithm import Parts
from morec.paper.buffer import Rows
from morec.paper.engine import using
from morec.paper.training import reseed
from morec.recipe import assembly
from morec.recipe.calibration import CalibratedReward
from morec.recipe.clone import residual
from morec.recipe.fitting import QuickLearner
from morec.recipe.model import Model
from morec.recipe.problem import Problem
from morec.recipe.reward import ModelAwareLearner
from morec.recipe.soft_stop import Usual
from morec.recipe.terminals import learn_termination
from morec.runs import carry_on, minutes, problem
from morec.runs.folder import Run
from morec.runs.sample import Split, layout_of
from morec.runs.stages import Stages, arrays_of, engine_of

MOST_TERMINAL_ROWS = 20_000


class RunParts(Parts):
    """A stage that the folder already holds is loaded instead of learned."""

    def __init__(self, run: Run, split: Split, stages: Stages) -> None:
        super().__init__(split.everything, run.config)
        self.run, self.split, self.stages = run, (split.train, split.held_out), stages

    def learn(self, stage: str, make_learner: Callable[[], Any]) -> Any:
        """The clone, the judge's ensemble and the rules for ends, which the paper has none of, are
        fitted along the way."""
        if stage == "policy":
            with self._meanwhile(self._fit_clone):
                self._fit_termination("termination", problem.load_model)
            with self._meanwhile(self._fit_judge):
                if self.stages.deadline is not None:
                    minutes.give_the_policy_the_rest(self.run, self.stages.deadline, make_learner)
                    self.config = self.run.config
                self.stages.run(stage, make_learner, stored_as="candidates")
            return problem.load_candidates(self.run)[-1]
        with self._meanwhile(self._fit_clone) if stage == "reward" else nullcontext():
            self.stages.run(stage, make_learner)
        with torch.device(self.config.device):
            if stage == "dynamics":
                self.model = problem.load_model(self.run)
                return self.model
            return problem.load_dynamics_reward(self.run, self.model)

    def _meanwhile(self, job: Callable[[], None]) -> AbstractContextManager[None]:
        if self.run.machine.side_by_side:  # a forked copy could not reach the user's callbacks
            return beside(job, fork=not self.stages.callbacks)
        job()
        return nullcontext()

    def model_learner(self) -> nn.Module:
        return self._ensemble_learner("dynamics", self.config.dynamics)

    def _ensemble_learner(self, stage: str, settings: DynamicsConfig) -> nn.Module:
        scale = problem.error_scale(self.run, self.data.table.device, self.config.recipe == "paper")
        learner = QuickLearner(Model(layout_of(self.run), settings), *self.split, settings, scale)
        carry_on.ensemble(self.run, stage, learner)
        return learner

    def reward_learner(self, model: Model) -> nn.Module:
        config = self.config
        learner = ModelAwareLearner(model, *self.split, config.reward, config.rollout.draws)
        carry_on.discriminator(self.run, learner)
        return learner

    @contextmanager
    def _fitting(self, name: str) -> Iterator[None]:
        """For a fit that is too short to repay compiling, or a checkpoint."""
        reseed(self.config.seed, name)
        with torch.device(self.config.device), running(), using(engine_of(self.run)):
            yield

    def _fit_clone(self) -> None:
        if not self.run.path("clone").exists():
            with self._fitting("clone"):
                self.run.save("clone", arrays_of(problem.fit_clone(self.run, *self.split)))

    def _fit_judge(self) -> None:
        settings = problem.judge_settings(self.config)
        self.stages.run("judge", partial(self._ensemble_learner, "judge", settings))
        # A rule of its own, in whose errors no policy has practised.
        self._fit_termination("judge-termination", problem.load_judge_model)

    def _fit_termination(self, name: str, load: Callable[[Run], Model]) -> None:
        run = self.run
        unknown = not run.data.task and not {"reward_fn", "termination_fn"} <= set(run.needs)
        if run.data.terminals and unknown and not run.path(name).exists():
            with self._fitting(name):
                run.save(name, *self._termination_rule(load(run)))

    def _termination_rule(self, model: Model) -> tuple[Any, dict[str, float]]:
        """Its weights and its accuracy. A terminal row that lacks its s' takes the model's."""
        rows, about, readings = self.data, self.run.data.about, self.run.data.obs_dim
        last = rows.table[:, -1] > 0
        fitted = torch.ones_like(last).index_fill(0, self.split[1].index, False)
        fitted |= ~(fitted & last).any() & last  # the only ends cannot be spared
        ends = rows.subset(fitted & last).spread(MOST_TERMINAL_ROWS)
        unknown = (ends.s_next == ends.s)[:, :readings].all(dim=1, keepdim=True)
        ends = ends._replace(s_next=ends.s_next.where(~unknown, model.predict(ends.s, ends.a)))
        rule = learn_termination(
            rows.subset(fitted),
            Rows(ends.pack(), rows.obs_dim),
            float(last.float().mean()),
            self.config.judge.clone_steps * 3 // 4,
            readings - len(about.set_point) if about.has_objective else None,
        )
        held_out = self.split[1][:]
        right = (rule(held_out.s_next)[0] > 0.5) == (held_out.terminal > 0)
        return arrays_of(rule), {
            "termination_accuracy": float(right.float().mean()),
            "termination_recall": float((rule(ends.s_next)[0] > 0.5).float().mean()),
        }

    def world_of(self, model: Model, r_d: Any) -> tuple[Problem, Usual, DistilledReward | None]:
        """The problem, what is usual for the model and the reward, and the reward's student."""
        config, setting = self.config, problem.make_problem(self.run, self.data)
        world = assembly.filtered_model(setting, model, r_d, config)
        usual, distilled = Usual.on(setting.held_out, model, world), config.speed.distill
        distilled &= isinstance(r_d, CalibratedReward)
        return setting, usual, student_of(r_d, model, config.rollout.draws) if distilled else None

    def policy_learner(self, model: Model, r_d: Any) -> nn.Module:
        run, config = self.run, self.config
        clone, (setting, usual, student) = problem.load_clone(run), self.world_of(model, r_d)
        anchor = carry_on.anchor(run, clone)
        penalty = penalty_with(config.speed.mobile_draws)
        reseed(config.seed, "policy")  # so that runs with and without the filter start alike
        score = student or r_d
        learner = assembly.policy_learner(setting, model, score, anchor, usual, config, penalty)
        run.note("measured", {
            "model_error": usual.disagreement.relative_error,
            "disagreement": float(usual.disagreement.median),
            "action_spread": residual(clone, setting.held_out).tolist(),
            "stop_value": learner.poor.floor(config.sac.gamma, config.rollout.stop_value),
            "candidates": [ties._asdict() for ties in learner.ties],
        })  # fmt: skip
        return learner if student is None else Distilling(learner, student)
