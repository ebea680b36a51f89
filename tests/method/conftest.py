import pytest
import torch
from helpers import fit_model, linear_rows

from morec.config import RewardConfig
from morec.reward import RewardLearner
from morec.runs.stages import learn


@pytest.fixture(scope="session")
def linear():
    """Rows of a nearly noiseless linear system, a roughly fitted ensemble and its reward."""
    torch.manual_seed(0)
    rows = linear_rows(noise=(0.02, 0.02))
    model = fit_model(rows, epochs=3)
    config = RewardConfig(
        iterations=300, hidden=(48, 48), batch_size=256, keep=10, gradient_penalty=10.0
    )
    return rows, model, learn(RewardLearner(*rows.split(800), model, config, torch.ones(3)))
