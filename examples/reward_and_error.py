"""Algorithm 2 and Eq. 4 on real data, from `morec.paper` alone: python reward_and_error.py DATA"""

import sys

import torch
from matplotlib import pyplot as plt

from morec import load_dataset
from morec.paper.buffer import Rows
from morec.paper.dynamics import ModelLearner
from morec.paper.protocols import learn
from morec.paper.reward import RewardLearner
from morec.paper.rollout import FilteredModel, TransitionFilter, pick
from morec.paper.settings import ModelSettings, RewardSettings


def main(source: str, rounds: int = 2500, picture: str = "reward-and-error.png") -> list[float]:
    torch.manual_seed(0)
    data = load_dataset(source)
    train, held_out = Rows.of(data).subset(torch.tensor(~data.unknown_next)).split_stretches(1000)
    game = RewardSettings(rounds, steps=1, adversary_steps=1, batch_size=256, hidden=(128, 128))
    reward = learn(RewardLearner(train, game))  # Algorithm 2
    # The model is fitted briefly, so that its guesses differ.
    model = learn(ModelLearner(train, held_out, ModelSettings(hidden=(64, 64), epochs=5)))  # Eq. 1

    s, a, _, s_next, _ = held_out[:]
    mean, std = model(s, a, slice(5))
    guesses = FilteredModel(model).candidates(mean, std)[..., :-1]  # (M × N, rows, S)
    errors, scores = (guesses - s_next).abs().mean(dim=-1), reward(s, a, guesses)
    choice, _ = TransitionFilter(reward)(s, a, guesses)  # Eq. 4

    plt.scatter(errors, scores, s=2, color="0.7", label="the model's guesses")
    plt.scatter(pick(errors, choice), pick(scores, choice), s=4, label="the filter's choices")
    plt.gca().set(xscale="log", xlabel="error on held-out rows", ylabel="dynamics reward")
    plt.legend()
    plt.savefig(picture, dpi=130)
    return [float(errors.mean()), float(pick(errors, choice).mean())]


if __name__ == "__main__":
    print("Mean error: {:.3g} of any guess, {:.3g} of the filter's.".format(*main(sys.argv[1])))
