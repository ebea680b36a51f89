import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

from morec.paper.rollout import Step
from refrigerator import Refrigerator, env, learning, model_update, run
from refrigerator.experiments import one_step_error


class TrueWorld:
    def __call__(self, s, a):
        return Step(None, env.next_temperature(s, a[:, :1], a[:, 1:]), None, None, None, None)


@pytest.fixture(scope="module")
def learned():
    model = replace(learning.MODEL, hidden=(32, 32), epochs=15)
    return learning.fit(
        env.make_dataset(0), model, replace(learning.REWARD, iterations=400, keep=50), 0
    )


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
def test_environment_passes_gymnasiums_checks():
    check_env(Refrigerator(), skip_render_check=True)


def test_dynamics_and_returns_match_closed_forms():
    idle = env.record(lambda temperature, door: 0)
    assert idle.observations[50, 0] == pytest.approx(15 - 5 * 0.98**50)
    assert idle.observations[60, 0] == pytest.approx(15 - 5 * 0.98**50 * 0.92**10)
    assert idle.observations[:, 1].sum() == 20
    assert env.record(env.oracle).behaviour_return == pytest.approx(-11 - 1.1, abs=1e-3)


def test_data_comes_from_the_behaviour_policy():
    data = env.make_dataset(0)
    noise = data.actions[:, 0] - (0.2 * data.observations[:, 0] + 0.75)
    assert data.episode_lengths.tolist() == [200] * 10
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.1), abs=0.01)


def test_ppo_nears_the_oracle_in_the_true_dynamics(learned):
    policy = learning.Thermostat(150)
    for _ in range(150):
        policy.improve(TrueWorld(), learned.rows)
    assert env.record(policy).behaviour_return > -30


def test_filter_lowers_the_error_off_the_data(learned):
    rows = torch.rand(500) * 8 - 3, torch.rand(500) * 3, torch.zeros(500)
    plain, filtered = (learning.make_world(learned, reward) for reward in (None, learned.reward))
    assert one_step_error(filtered, *rows).mean() < 0.7 * one_step_error(plain, *rows).mean()


def test_model_update_climbs_to_the_rewards_peak_and_spares_the_ensemble(learned):
    def ideal(s, a, s_next):
        return -(s_next - env.next_temperature(s, a[:, :1], a[:, 1:])).abs()[..., 0]

    temperature = torch.linspace(5, 10, 200)
    rows = temperature, env.unseen_policy(temperature, 0), 0 * temperature
    weights = learned.model.net.weights[0].clone()
    before = one_step_error(model_update.ModelUpdater(learned).world, *rows).mean()
    adapted = model_update.adapt(
        replace(learned, reward=ideal), env.unseen_policy, 60, lambda: None
    )
    assert one_step_error(adapted.world, *rows).mean() < before / 2
    assert torch.equal(weights, learned.model.net.weights[0])


def test_command_writes_results_and_figures(tmp_path, capsys):
    run.main(["--out", str(tmp_path), "--seeds", "2", "--smoke"])
    returns = json.loads((tmp_path / "results.json").read_text())["returns"]
    assert set(returns) == {"behaviour", "oracle", "no_filter", "filter", "model_update"}
    assert all(
        len(values) == 2 and np.less_equal(values, returns["oracle"]).all()
        for values in returns.values()
    )
    printed = capsys.readouterr().out
    assert "its figures mean nothing" in printed and "-640" not in printed
    run.print_tables(json.loads((tmp_path / "results.json").read_text()))
    assert "-640" in capsys.readouterr().out
    run.main(["--out", str(tmp_path), "--sweep", "--smoke"])
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "maps",
        "rollouts",
        "policies",
        "model_update",
        "sweep",
    }
