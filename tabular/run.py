"""`python -m tabular.run`: the gap against T, and against the size of the game."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tabular.descent_ascent import Schedule, Solution, solve
from tabular.examples import COUNTEREXAMPLE, COUNTEREXAMPLE_EPS, random_counts, slope, worst_corner
from tabular.game import Game

SCHEDULES: dict[Schedule, tuple[str, str]] = {
    "sqrt": ("1/√t", "tab:blue"),
    "printed": ("1/t (as printed)", "tab:red"),
}
SIZES = (2, 4, 8, 16)
SIZE_ITERATIONS = 3000
SIZE_GAMES = 3


def compare_schedules(
    axes: Any, title: str, counts: np.ndarray, eps: float, iterations: int
) -> None:
    t = np.unique(np.geomspace(10, iterations, 400).astype(int))
    game = Game.from_counts(counts, eps)
    for schedule, (label, colour) in SCHEDULES.items():
        solution = solve(
            counts, iterations, eps, schedule=schedule, start=worst_corner(counts, eps)
        )
        bound = game.bound(iterations, 3.0 if schedule == "sqrt" else 1.5)
        holds = "yes" if solution.gaps[-1] <= bound else "NO"
        print(
            f"{title:<28}{label:<18}{solution.gaps[-1]:>10.2e}{solution.last_gaps[-1]:>10.2e}"
            f"{bound:>10.2e}{slope(solution.gaps):>7.2f}  {holds}"
        )
        if holds == "NO":
            note, arrow = "breaks the printed bound", {"arrowstyle": "->"}
            axes.annotate(
                note,
                (iterations, solution.gaps[-1]),
                (-150, 50),
                textcoords="offset points",
                arrowprops=arrow,
            )
        axes.loglog(t, solution.gaps[t - 1], color=colour, lw=2, label=f"average, step {label}")
        axes.loglog(
            t,
            solution.last_gaps[t - 1],
            color=colour,
            lw=0.8,
            alpha=0.45,
            label=f"last iterate, step {label}",
        )
    axes.loglog(t, game.bound(t), "k--", label="corrected bound")
    axes.loglog(t, game.bound(t, 1.5), "k:", label="printed bound")
    axes.set(ylim=(1e-6, 1e2), title=title, xlabel="iterations T", ylabel="gap, max f − f(D)")


def vary_size(axes: Any, varied: str, rng: np.random.Generator, eps: float) -> None:
    gaps, bounds = [], []
    for size in SIZES:
        solutions: list[Solution] = []
        for _ in range(SIZE_GAMES):
            counts = random_counts(*((size, 2) if varied == "S" else (4, size)), rng)
            solutions.append(solve(counts, SIZE_ITERATIONS, eps, start=worst_corner(counts, eps)))
        gaps.append(np.mean([solution.gaps[-1] for solution in solutions]))
        bounds.append(np.mean([solution.bounds[-1] for solution in solutions]))
        print(f"{counts.shape[0]:>4}{counts.shape[1]:>5}{gaps[-1]:>10.2e}{bounds[-1]:>10.2e}")
    axes.loglog(SIZES, gaps, "o-", color="tab:blue", lw=2)
    axes.loglog(SIZES, bounds, "k--")
    other = "|A| = 2" if varied == "S" else "|S| = 4"
    axes.set(
        title=f"Random games with {other}",
        xlabel=f"|{varied}|",
        ylabel=f"gap at T = {SIZE_ITERATIONS:,}",
    )
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set_xticks([], minor=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m tabular.run", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/tabular"), help="folder for gap.png")
    parser.add_argument("--iterations", type=int, default=100_000, help="T of the two long games")
    parser.add_argument("--seed", type=int, default=0, help="of the random games")
    args = parser.parse_args(arguments)
    if args.iterations < 10 or args.seed < 0:
        parser.error("give at least 10 --iterations and a --seed from 0")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"Cannot write to {args.out} ({error.strerror}). Choose another --out.")
    rng, eps = np.random.default_rng(args.seed), 0.05
    figure = Figure((10, 7.5), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    print(
        f"Gaps at T = {args.iterations:,}, from the worst corner. Each schedule has its own bound."
    )
    print(f"{'game':<28}{'step':<18}{'average':>10}{'last':>10}{'bound':>10}{'slope':>7}  holds")
    compare_schedules(top[0], "Random game, 5 × 3", random_counts(5, 3, rng), eps, args.iterations)
    compare_schedules(
        top[1], "Counterexample, 2 × 1", COUNTEREXAMPLE, COUNTEREXAMPLE_EPS, args.iterations
    )
    print(f"\nMean of {SIZE_GAMES} random games at T = {SIZE_ITERATIONS:,}, step 1/√t.")
    print(f"{'|S|':>4}{'|A|':>5}{'average':>10}{'bound':>10}")
    vary_size(bottom[0], "S", rng, eps)
    vary_size(bottom[1], "A", rng, eps)
    figure.legend(*top[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(args.out / "gap.png", dpi=100)
    print(f"\nWrote {args.out / 'gap.png'}.")


if __name__ == "__main__":
    main()
