"""Fits what a run's folder lacks, stage by stage, with the learners of its recipe."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import nn

from morec.fast import probe
from morec.fast.distill import Distilling, Student
from morec.fast.mobile import one_draw
from morec.fast.wrappers import Faster, Plain
from morec.paper import mobile
from morec.paper.buffer import Rows
from morec.paper.reward import RewardLearner
from morec.process import beside
from morec.recipe.clone import merits, residual
from morec.recipe.fitting import model_learner
from morec.recipe.model import Model
from morec.recipe.problem import Problem
from morec.recipe.program import CandidateLearner
from morec.recipe.published import published_learner
from morec.recipe.reward import ResidualLearner
from morec.recipe.soft_stop import Usual
from morec.recipe.terminals import learn_termination
from morec.runs import carry_on, minutes, parts
from morec.runs.sample import Split, horizon_of, layout_of
from morec.runs.stages import Stages, arrays_of
from morec.runs.system import System, in_own_units, poor_rewards

MOST_TERMINAL_ROWS = 20_000


class Training:
    """With `fork`, a second process fits the clone and the judge meanwhile."""

    def __init__(self, system: System, split: Split, stages: Stages, fork: bool = False) -> None:
        self.system, self.split, self.stages, self.fork = system, split, stages, fork
        self.run, self.device = system.run, split.everything.table.device

    def fit_all(self) -> None:
        self.fit_dynamics()
        with self._meanwhile(self.fit_clone):
            self.fit_reward()
            self.fit_termination()
        with self._meanwhile(self.fit_judge):
            self.fit_policy()

    def _meanwhile(self, job: Callable[[], None]) -> AbstractContextManager[None]:
        if self.run.machine.side_by_side:
            return beside(job, self.fork and not self.stages.callbacks)
        job()
        return nullcontext()

    @cached_property
    def faster(self) -> Plain:
        machine = self.run.machine
        if self.run.config.exact and (machine.precision, machine.compiled) == ("float32", False):
            return Plain()
        return Faster(machine.precision, machine.compiled and probe.can_compile(self.device))

    @property
    def uncompiled(self) -> Plain:
        return replace(self.faster, compiled=False) if isinstance(self.faster, Faster) else Plain()

    def fit_dynamics(self) -> None:
        if "model" not in self.run.needs:
            self.stages.learn("dynamics", partial(self._ensemble_learner, "dynamics"))

    def fit_judge(self) -> None:
        self.stages.learn("judge", partial(self._ensemble_learner, "judge"))
        # A rule of its own, in whose errors no policy has practised.
        self.fit_termination("judge-termination", parts.load_judge_model)

    def _ensemble_learner(self, stage: str) -> nn.Module:
        run, config = self.run, self.run.config
        settings = config.judge.ensemble if stage == "judge" else config.dynamics
        weights = parts.error_weights(run, self.device, config.recipe == "paper")
        as_printed = config.recipe == "paper" and stage != "judge"
        rows = self.split.train, self.split.held_out
        learner = model_learner(as_printed, layout_of(run), *rows, settings, weights)
        carry_on.ensemble(run, stage, learner)
        learner.update = self.faster.step(learner.update, learner.model, learner.optimiser)
        return learner

    def fit_reward(self) -> None:
        config, rows = self.run.config, (self.split.train, self.split.held_out)
        if not config.filter or "dynamics_reward" in self.run.needs:
            return
        make: Callable[[], Any] = partial(RewardLearner, rows[0], config.reward)
        if config.recipe == "default":
            with self.stages.making("loading"):
                model = parts.load_model(self.run)
            make = partial(ResidualLearner, model, *rows, config.reward, config.rollout.draws)

        def learner() -> nn.Module:
            own = make()
            carry_on.discriminator(self.run, own.game.discriminator)
            own.update = self.uncompiled.step(own.update, own)  # its loss holds a gradient
            return own

        self.stages.learn("reward", learner)

    def fit_clone(self) -> None:
        run, split = self.run, self.split
        if not run.has("clone"):
            poor = in_own_units(run)(poor_rewards(run).over(horizon_of(run)))
            with self.stages.making("clone"):
                clone = parts.fit_clone(
                    run, split.train, split.held_out, merits(split.returns, poor)
                )
            run.save("clone", arrays_of(clone))

    def fit_termination(self, name: str = "termination", load: Any = parts.load_model) -> None:
        if self.system.learns_ends and not self.run.has(name):
            with self.stages.making(name):
                self.run.save(name, *self._termination_rule(load(self.run)))

    def _termination_rule(self, model: Model) -> tuple[Any, dict[str, float]]:
        """Its weights and its accuracy. A terminal row that lacks its s' takes the model's."""
        rows, about, readings = self.split.everything, self.run.data.about, self.run.data.obs_dim
        last = rows.table[:, -1] > 0
        fitted = torch.ones_like(last).index_fill(0, self.split.held_out.index, False)
        fitted |= ~(fitted & last).any() & last  # the only ends cannot be spared
        ends = rows.subset(fitted & last).spread(MOST_TERMINAL_ROWS)
        unknown = (ends.s_next == ends.s)[:, :readings].all(dim=1, keepdim=True)
        ends = ends._replace(s_next=ends.s_next.where(~unknown, model.predict(ends.s, ends.a)))
        rule = learn_termination(
            rows.subset(fitted),
            Rows(ends.pack(), rows.obs_dim),
            float(last.float().mean()),
            self.run.config.judge.clone_steps * 3 // 4,
            readings - len(about.set_point) if about.has_objective else None,
        )
        held_out = self.split.held_out[:]
        right = (rule(held_out.s_next)[0] > 0.5) == (held_out.terminal > 0)
        return arrays_of(rule), {
            "termination_accuracy": float(right.float().mean()),
            "termination_recall": float((rule(ends.s_next)[0] > 0.5).float().mean()),
        }

    def fit_policy(self) -> None:
        with self.stages.making("loading"):
            model = parts.load_model(self.run)
        if self.stages.deadline is not None:
            minutes.give_the_policy_the_rest(self.stages, lambda: self.policy_learner(model))
        self.stages.learn("policy", lambda: self.policy_learner(model), stored_as="candidates")

    def _world_of(self, model: Model) -> tuple[Problem, Usual, Any]:
        """The problem, what is usual for the model, and the dynamics reward or its student."""
        config, problem = self.run.config, self.system.problem(self.split.everything)
        with self.stages.making("loading"):
            reward = parts.load_reward(self.run, model)
        world = model.filtered(reward, config.rollout, problem.terminated)
        usual, draws = Usual.on(problem.held_out, model, world), max(1, config.rollout.draws)
        if config.speed.distill and isinstance(reward, nn.Module):
            guesses = partial(model.guesses, draws=draws)
            reward = Student(reward, guesses, draws * model.count, self.run.machine.precision)
        return problem, usual, reward

    def policy_learner(self, model: Model) -> nn.Module:
        run, config = self.run, self.run.config
        clone = parts.load_clone(run)
        problem, usual, reward = self._world_of(model)
        uncertainty = mobile.uncertainty if config.exact else one_draw
        learner: Any
        with self.stages.seeded("policy"):  # so that runs with and without the filter start alike
            if config.from_scratch:
                actor = carry_on.actor(run, parts.new_actor(run))
                own = parts.own_scales(run, self.device), float(run.units.reward_shift)
                learner = published_learner(problem, model, reward, actor, own, config, uncertainty)
            else:
                actor = carry_on.actor(run, clone)
                learner = CandidateLearner(
                    problem, model, reward, actor, usual, config, uncertainty
                )
        measured = {
            "model_error": usual.disagreement.relative_error,
            "disagreement": float(usual.disagreement.median),
            "action_spread": residual(clone, problem.held_out).tolist(),
        }
        run.note(measured=measured)

        faster, on_rows = self.faster, self.uncompiled if run.needs else self.faster
        learner.world = on_rows.rows(learner.world, model.ensemble, reward, problem.termination)
        learner.uncertainty = learner.uncertainty and on_rows.rows(learner.uncertainty)
        learner.policy = faster.rows(learner.policy)
        learner.update = faster.step(learner.update, learner.update.__self__)
        return Distilling(learner, reward) if isinstance(reward, Student) else learner
