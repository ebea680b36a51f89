"""Splits a run's data, and stores enough of it to judge and report without its source."""

from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from morec.data.roles import jump_rates
from morec.data.transitions import Transitions
from morec.data.units import BLOCK_ROWS
from morec.data.windows import Windows
from morec.errors import MorecError
from morec.paper.buffer import STRETCH_ROWS, Batch, Rows
from morec.recipe.history import Layout
from morec.recipe.stop_value import POOR_QUANTILE
from morec.runs.folder import Run
from morec.runs.records import LONGEST_HORIZON, SHORTEST_HORIZON
from morec.seeds import seed_for, seeded
from morec.tasks import EPISODE_STEPS

SAMPLE_ROWS, SAMPLE_STARTS = 50_000, 1000
FEWEST_ORDINARY_ROWS = 50
BLOCKS, POOR_STRETCH = 8, 30


@dataclass(frozen=True)
class Episodes:
    """How long an episode may last, and what the logged behaviour earns in one."""

    rows: int
    mean_return: float
    standard_error: float
    jump_rates: list[float]  # of the held columns, per row
    ended: float = 0.0  # the share of episodes that end before their time
    poor_reward: float | None = None  # the mean standard reward of a very poor stretch


@dataclass(frozen=True)
class Split:
    everything: Rows
    train: Rows  # this and held_out have true next states
    held_out: Rows
    logged_row: np.ndarray  # where each row of `everything` starts in the data
    sample: np.ndarray  # the rows of `everything` that the run keeps
    episodes: Episodes
    returns: Tensor  # on the CPU, of the episode that each row of `everything` lies in


def layout_of(run: Run) -> Layout:
    data, history = run.data, run.config.logs.model_history
    return Layout(data.obs_dim, run.units.action_width, history, len(data.about.set_point))


def split_data(run: Run, data: Transitions, device: str = "cpu") -> Split:
    layout, config = layout_of(run), run.config
    windows = Windows(data, run.units, layout.history, config.logs.step)
    first, last = windows.rows()
    width = 2 * layout.obs_dim + layout.action_dim + 2
    table = torch.empty(len(first), width, device=device)
    for row in range(0, len(first), BLOCK_ROWS):
        block = slice(row, row + BLOCK_ROWS)
        table[block] = torch.from_numpy(windows.table(first[block], last[block]))
    known = np.flatnonzero(~(data.unknown_next | _unusual_ends(data))[last])
    if len(known) == 0:
        raise MorecError(
            f"{data.name}: no row has a true next observation, so no model can be learned. Store "
            "the next observations, or pass --task none if they fail a task's termination rule."
        )
    everything = Rows(table, layout.obs_dim)
    with seeded(seed_for(0, "split")):  # all seeds hold out the same rows, and can share a model
        usable = everything.subset(torch.from_numpy(known))
        longest = STRETCH_ROWS * config.logs.step
        train, held_out = usable.split_stretches(config.dynamics.holdout, longest)
        sample = torch.randperm(len(table))[:SAMPLE_ROWS].numpy()
    episodes, returns = episodes_of(run, data)
    of_rows = np.repeat(returns, data.episode_lengths)[first]
    return Split(everything, train, held_out, first, sample, episodes, torch.from_numpy(of_rows))


def _unusual_ends(data: Transitions) -> np.ndarray:
    """Terminal rows, if they pay a bonus or a fine. The model would smear it over other rows."""
    ordinary, last = data.rewards[~data.terminals], data.rewards[data.terminals]
    if data.task or len(ordinary) < FEWEST_ORDINARY_ROWS:  # a task's rule pays nothing itself
        return np.zeros_like(data.terminals)
    room = np.ptp(ordinary) / 2
    return data.terminals & ((last < ordinary.min() - room) | (last > ordinary.max() + room)).any()


def episodes_of(run: Run, data: Transitions) -> tuple[Episodes, np.ndarray]:
    """Also each episode's return. One that was cut short is taken to have gone on as usual."""
    step, lengths = run.config.logs.step, data.episode_lengths
    ended = data.terminals[data.episode_starts + lengths - 1]
    rows = int(data.typical_length)
    if data.task:
        rows = EPISODE_STEPS
    elif ended.any():  # a better policy may last longer, unless the logs show a time limit
        timed_out = (~ended & (lengths >= lengths.max() - 1)).sum() > 1 < lengths.max()
        rows = int(lengths.max()) if timed_out else step * LONGEST_HORIZON
    rows = step * int(np.clip(-(-rows // step), SHORTEST_HORIZON, LONGEST_HORIZON))
    # An episode that was cut short counts by its share of a whole one, and a longer one as several.
    returns = np.add.reduceat(data.rewards.astype(np.float64), data.episode_starts)
    shares = np.where(ended, np.maximum(1, lengths / rows), lengths / rows)
    returns += ended * float(run.units.reward_shift) * (rows * shares - lengths)  # after a trip
    mean = returns.sum() / shares.sum()
    error = np.linalg.norm(returns - mean * shares) / shares.sum()
    # A few long episodes say nothing of chance, but their stretches do.
    blocks = [x.sum(dtype=np.float64) for x in np.array_split(data.rewards, BLOCKS)]
    error = (
        error if len(lengths) >= BLOCKS else max(error, BLOCKS**0.5 * np.std(blocks) / shares.sum())
    )
    rates = jump_rates(data, run.units).tolist()
    share = float(ended.sum() / shares.sum())
    episodes = Episodes(rows, float(mean), float(error), rates, share, _poor_reward(run, data))
    return episodes, mean + (returns - mean * shares) / np.maximum(1, shares)


def _poor_reward(run: Run, data: Transitions) -> float:
    """Single rewards are noisy, and their worst is far under what any policy earns for long."""
    rewards = data.rewards[~data.terminals | data.terminals.all()].astype(np.float64)
    rows = min(POOR_STRETCH, len(rewards))
    means = np.convolve(run.units.rewards(rewards), np.full(rows, 1 / rows), "valid")
    return float(np.quantile(means, POOR_QUANTILE))


def save_sample(run: Run, data: Transitions, split: Split) -> None:
    episodes, table = split.episodes, split.everything.table
    episode = np.searchsorted(data.episode_starts, split.logged_row, side="right") - 1
    # A long episode starts anew whenever the judge's horizon is over. A scrap of one is no start.
    first = np.flatnonzero(np.diff(episode, prepend=-1))
    lengths = np.diff(first, append=len(episode))
    into = np.arange(len(episode)) - np.repeat(first, lengths)
    whole = (lengths > episodes.rows / 20) | data.terminals[
        (data.episode_starts + data.episode_lengths - 1)[episode[first]]
    ]
    starts = np.flatnonzero(
        (into % episodes.rows == 0)
        & np.repeat(whole | ~whole.any() | (whole.mean() < 0.1), lengths)
    )
    held_out = split.held_out.index.cpu().numpy()
    chosen = {
        "rows": split.sample,
        "starts": starts[:: 1 + len(starts) // SAMPLE_STARTS],
        "held_out": held_out,
    }
    arrays = {name: table[torch.from_numpy(index)].cpu().numpy() for name, index in chosen.items()}
    position = {"held_out_row": split.logged_row[held_out], "held_out_episode": episode[held_out]}
    run.save("sample", arrays | position, asdict(episodes))


def on_device(values: np.ndarray, device: torch.device) -> Tensor:
    """Rounded before it reaches the device, since Apple's has no float64."""
    return torch.tensor(np.asarray(values, np.float32), device=device)


def load_sample(run: Run, name: str, device: str | torch.device = "cpu") -> Rows:
    return Rows(torch.tensor(run.load("sample")[name], device=device), layout_of(run).obs_dim)


def load_episodes(run: Run) -> Episodes:
    return Episodes(**run.info("sample"))


def horizon_of(run: Run) -> int:
    """The control steps of an episode."""
    return -(-load_episodes(run).rows // run.config.logs.step)


@dataclass(frozen=True)
class Stretch:
    """Consecutive held-out control steps, in standard units."""

    first_row: int
    batch: Batch


def held_out_stretches(run: Run) -> list[Stretch]:
    """Longest first."""
    sample, step = run.load("sample"), run.config.logs.step
    rows, logged = load_sample(run, "held_out"), sample["held_out_row"]
    cuts = np.flatnonzero((np.diff(logged) != 1) | (np.diff(sample["held_out_episode"]) != 0)) + 1
    pieces = sorted(np.split(np.arange(len(logged)), cuts), key=len, reverse=True)
    return [Stretch(int(logged[piece[0]]), rows[torch.tensor(piece[::step])]) for piece in pieces]
