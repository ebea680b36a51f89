"""The steps of training that fit, learn and judge. Each skips what its folder already holds."""

from typing import Any

import numpy as np
import torch
from torch import nn

from morec.fast.distill import DistilledReward, Distilling, student_of
from morec.fast.tune import tune
from morec.paper.buffer import Rows
from morec.plant.terminals import learn_termination
from morec.progress import say
from morec.recipe import assembly
from morec.recipe.assembly import Problem
from morec.recipe.clone import residual
from morec.recipe.fitting import QuickLearner
from morec.recipe.model import Model
from morec.recipe.refine import Refiner
from morec.recipe.reward import ModelAwareLearner
from morec.recipe.soft_stop import Usual
from morec.runs import problem
from morec.runs.folder import Run
from morec.runs.judging import make_judge, verdict_on
from morec.runs.policy import Policy
from morec.runs.sample import Split, layout_of
from morec.runs.simulate import Simulator
from morec.runs.stages import Metrics, arrays_of, reseed, run_stage

CURVE_POINTS = 10  # simulator scores along a run, at least one every 10 epochs
CURVE_EPISODES = 3
MOST_TERMINAL_ROWS = 20_000


def fit(run: Run, split: Split, tensorboard: bool) -> None:
    """Algorithm 1's lines 1 and 2, and what the judge needs. The reward builds on the model."""
    config, layout, rows = run.config, layout_of(run), (split.train, split.held_out)
    scale = problem.error_scale(run, split.train.table.device, config.recipe == "paper")

    def ensemble(settings: Any) -> QuickLearner:
        return tune(QuickLearner(Model(layout, settings), *rows, settings, scale))

    def reward() -> ModelAwareLearner:
        return tune(
            ModelAwareLearner(problem.load_model(run), *rows, config.reward, config.rollout.draws)
        )

    run_stage(run, "dynamics", lambda: ensemble(config.dynamics), tensorboard)
    if config.filter:
        run_stage(run, "reward", reward, tensorboard)
    run_stage(run, "judge", lambda: ensemble(problem.judge_settings(config)), tensorboard)
    with torch.device(config.device):
        # The judge has a rule of its own, in whose errors no policy has practised.
        rules = {"termination": problem.load_model, "judge-termination": problem.load_judge_model}
        for name, load in rules.items():
            if run.data.terminals and not run.data.task and not run.path(name).exists():
                reseed(config.seed, name)
                run.save(name, *_fit_termination(run, split, load(run)))
        if not run.path("clone").exists():
            reseed(config.seed, "clone")
            run.save("clone", arrays_of(problem.fit_clone(run, *rows)))


def _fit_termination(run: Run, split: Split, model: Model) -> tuple[Any, dict[str, float]]:
    """Its weights and its accuracy. A terminal row that lacks its next state takes the model's."""
    everything, readings = split.everything, layout_of(run).reading_dim
    last = everything.table[:, -1] > 0
    fitted = torch.ones_like(last).index_fill(0, split.held_out.index, False)
    fitted |= ~(fitted & last).any() & last  # the only ends cannot be spared
    ends = everything.subset(fitted & last).spread(MOST_TERMINAL_ROWS)
    unknown = (ends.s_next == ends.s)[:, :readings].all(dim=1, keepdim=True)
    ends = ends._replace(s_next=torch.where(unknown, model.predict(ends.s, ends.a), ends.s_next))
    rule = learn_termination(
        everything.subset(fitted),
        Rows(ends.pack(), everything.obs_dim),
        float(last.float().mean()),
        run.config.judge.clone_steps * 3 // 4,
        readings - len(run.data.about.set_point) if run.data.about.target else None,
    )
    held_out = split.held_out[:]
    right = (rule(held_out.s_next)[0] > 0.5) == (held_out.terminal > 0)
    return arrays_of(rule), {
        "termination_accuracy": float(right.float().mean()),
        "termination_recall": float((rule(ends.s_next)[0] > 0.5).float().mean()),
    }


def _parts(run: Run, split: Split) -> tuple[Problem, Model, Any, Usual, DistilledReward | None]:
    """The problem, the model, the reward, what is usual for them, and the reward's student."""
    config, model = run.config, problem.load_model(run)
    setting = problem.make_problem(run, split.everything)
    reward = problem.load_dynamics_reward(run, model) if config.filter else None
    usual = Usual.on(
        setting.held_out, model, assembly.filtered_model(setting, model, reward, config)
    )
    student = None
    if reward is not None and config.speed.distill:
        student = student_of(reward, model, config.rollout.draws)
    return setting, model, reward, usual, student


def learn(run: Run, split: Split, simulator: Simulator | None, tensorboard: bool) -> None:
    """Algorithm 1's lines 3 to 10, which leave the candidates."""
    config = run.config
    every = min(10, -(-config.sac.epochs // CURVE_POINTS))

    def make_learner() -> nn.Module:
        clone, (setting, model, reward, usual, student) = (
            problem.load_clone(run),
            _parts(run, split),
        )
        reseed(config.seed, "policy")  # so that runs with and without the filter start alike
        learner = assembly.policy_learner(setting, model, student or reward, clone, usual, config)
        run.note("measured", {
            "model_error": usual.disagreement.relative_error,
            "disagreement": float(usual.disagreement.median),
            "action_spread": residual(clone, setting.held_out).tolist(),
            "stop_value": learner.poor.floor(config.sac.gamma, config.rollout.stop_value),
            "candidates": [ties._asdict() for ties in learner.ties],
        })  # fmt: skip
        tune(learner, *filter(None, (reward, student)), mobile_draws=config.speed.mobile_draws)
        return learner if student is None else Distilling(learner, student)

    def observe(learner: Any, epoch: int) -> Metrics:
        if simulator is None or (learner.epochs - 1 - epoch) % every:
            return {}
        inner: Any = learner.learner if isinstance(learner, Distilling) else learner
        return simulator.evaluate(Policy(arrays_of(inner.sac.actor), run), CURVE_EPISODES)

    run_stage(run, "policy", make_learner, tensorboard, observe, "candidates")


def refine(run: Run, split: Split, tensorboard: bool) -> None:
    """With a target, one more candidate, which starts from SAC's most cautious one."""
    config = run.config

    def make_learner() -> nn.Module:
        setting, model, reward, usual, student = _parts(run, split)
        score = (student or reward) and torch.no_grad()(student or reward)
        stop = assembly.soft_stop(setting, model, score, usual, config)
        stop.cost.fill_(config.refine.doubt_cost)
        world = setting.around(stop, setting.limits(usual.disagreement.error))
        learner = Refiner(problem.load_candidates(run)[0], setting, world, config.refine)
        return learner if student is None else Distilling(learner, student)

    if config.refine.epochs:
        run_stage(run, "refine", make_learner, tensorboard)


def judge(run: Run) -> dict[str, Any]:
    """Chooses among the candidates and the clone, and stores the choice as the run's policy."""
    say("Judging the candidates.")
    judge = make_judge(run)
    actors = [judge.clone, *problem.load_candidates(run)]
    verdict = verdict_on(run, judge, judge.estimate(actors), run.config.judge.fall_back)
    choice = verdict["candidate"] or 0
    run.save("verdict", {"candidate": np.array([choice])}, verdict)
    run.save("policy", arrays_of(actors[choice]), run.info("candidates"))
    return verdict
