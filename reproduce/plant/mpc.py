"""Linear model-predictive control, identified from the same logs and tuned in its own model."""

import itertools

import numpy as np

from reproduce.plant.loops import Array, Controller, Loop, Start
from reproduce.plant.tuning import TUNING_EPISODES, TUNING_ROWS, mean_errors

AHEAD, MOVES, ITERATIONS = 60, 10, 20
MOVE_PRICES, LOAD_RATES = np.geomspace(0.01, 1000, 11), (0.02, 0.2)
AS_GOOD = 1.05  # of controllers whose errors are so close to the least, the calmest is taken


def free_response(twin: Loop) -> tuple[Array, Array]:
    """The targets' next rows, as a matrix and an offset on what the controller knows.

    That is the twin's hidden state, an action that is held, the context, and an unmeasured load.
    """
    widths = np.cumsum([len(twin.rest), len(twin.actions), 1, len(twin.states)])
    probes = np.vstack([np.zeros(widths[-1]), np.eye(widths[-1])])
    (hidden, action, context, load), path = np.hsplit(probes, widths[:-1]), []
    for _ in range(AHEAD):
        hidden = twin.advance(hidden, action, context[:, 0])
        hidden[:, : len(twin.states)] += load
        path.append(hidden[:, : len(twin.set_points)])
    rows = np.hstack(path)
    return rows[1:] - rows[0], rows[0]


def linear_mpc(twin: Loop, move_price: float, load_rate: float) -> Start:
    """Least squares of the errors and the moves, within the limits on actions and on moves.

    The load follows the one-step errors at `load_rate`, which removes any offset.
    """
    count, states, actions = len(twin.set_points), len(twin.states), len(twin.actions)
    (matrix, offset), scale = free_response(twin), np.tile(np.ptp(twin.set_points, axis=1), AHEAD)
    step = matrix[len(twin.rest) :][:actions]
    later = (np.pad(step, ((0, 0), (k * count, 0)))[:, : len(scale)] for k in range(MOVES))
    effect = np.vstack(list(later)) / scale
    identity = np.eye(len(effect))
    hessian = effect @ effect.T + move_price / np.ptp(twin.limits) ** 2 * identity
    # The bounded quantities are the moves and their running sums. ADMM solves for them.
    bounded = np.hstack([identity, np.kron(np.triu(np.ones((MOVES, MOVES))), np.eye(actions))])
    rho = np.exp(np.log(np.linalg.eigvalsh(hessian)).mean())
    inverse = np.linalg.inv(hessian + rho * bounded @ bounded.T)

    def start(action: Array) -> Controller:
        hidden, load = np.tile(twin.rest, (len(action), 1)), np.zeros((len(action), states))
        held, dual = np.zeros((2, len(action), bounded.shape[1]))
        is_new, most = True, np.full((len(action), len(effect)), twin.max_move)

        def act(reading: Array) -> Array:
            nonlocal action, hidden, load, held, dual, is_new
            context = reading[:, states] * len(twin.context)
            for _ in range(len(twin.rest) * is_new):  # as if it had been at rest
                hidden[:, :states] = reading[:, :states]
                hidden = twin.advance(hidden, action, context)
            load = load + load_rate * (reading[:, :states] - hidden[:, :states] - load)
            hidden[:, :states], is_new = reading[:, :states], False
            free = np.column_stack([hidden, action, context, load]) @ matrix + offset
            pull = (np.tile(reading[:, -count:], AHEAD) - free) / scale @ effect.T
            low, high = (
                np.hstack([sign * most, np.tile(limit - action, MOVES)])
                for sign, limit in zip((-1, 1), twin.limits, strict=True)
            )
            for _ in range(ITERATIONS):
                wanted = (pull + rho * (held - dual) @ bounded.T) @ inverse @ bounded + dual
                held = wanted.clip(low, high)
                dual = wanted - held
            action = (action + held[:, :actions]).clip(*twin.limits)
            hidden = twin.advance(hidden, action, context)
            return action

        return act

    return start


def tuned_mpc(twin: Loop) -> Start:
    """Tuned in the twin as the engineer's PI is, with the sensors' noise."""
    scenario = twin.scenario(np.random.default_rng(54321), TUNING_ROWS, TUNING_EPISODES, False)
    tried = []
    for price, rate in itertools.product(MOVE_PRICES, LOAD_RATES):
        record = twin.run(start := linear_mpc(twin, price, rate), *scenario, 1)
        travel = np.abs(np.diff(record.actions, axis=0)).mean()
        tried.append((mean_errors(twin, record).sum(axis=1).mean(), travel, start))
    least = min(error for error, *_ in tried)
    return min((x for x in tried if x[0] <= AS_GOOD * least), key=lambda x: x[1])[2]
