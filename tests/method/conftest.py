import pytest
import torch
from helpers import fit_model, linear_rows, reward_settings, sped_up

from morec.paper.protocols import learn
from morec.recipe.reward import ResidualLearner


@pytest.fixture(scope="session")
def linear():
    """Rows of a nearly noiseless linear system, a roughly fitted ensemble and its reward."""
    torch.manual_seed(0)
    rows = linear_rows(noise=(0.02, 0.02))
    model = fit_model(rows, epochs=3)
    config = reward_settings(
        iterations=300,
        hidden=(48, 48),
        batch_size=256,
        keep=10,
        gradient_penalty=10.0,
        adversary_spread=2.0,
    )
    return rows, model, learn(sped_up(ResidualLearner(model, *rows.split(800), config)))
