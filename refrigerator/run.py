"""`python -m refrigerator.run`: every synthetic result of the paper, with its figures."""

import argparse
import hashlib
import json
import sys
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from morec.atomic import write_json
from morec.process import keep_freed_memory, threads
from morec.progress import progress, say, tolerate_any_console
from morec.seeds import seed_for, seeded
from refrigerator import figures
from refrigerator.experiments import Setting, measure, run_seed, with_model_steps
from refrigerator.paper import RETURNS, WHY_NOT_640
from refrigerator.summary import summary

FORMAT_VERSION = 2
SWEEP = {
    "gradient steps of the model": {steps: with_model_steps(steps) for steps in (30, 150, 1500)},
    "steps of data": {steps: Setting(data_steps=steps) for steps in (200, 2000, 6000)},
}
SMOKE = Setting(
    400,
    replace(Setting().model, hidden=(16, 16), epochs=3),
    replace(Setting().reward, iterations=10, keep=4),
    cycles=2,
    adapt_epochs=2,
)


def result_of(setting: Setting, seed: int, out: Path, draw: bool) -> dict[str, Any]:
    """One seed's measurements. They are kept, so that an interrupted command carries on."""
    name = hashlib.sha256(repr((FORMAT_VERSION, setting)).encode()).hexdigest()[:12]
    kept = out / "seeds" / f"{name}-{seed}.json"
    if kept.exists() and not draw:
        return dict(json.loads(kept.read_text(encoding="utf-8")))
    say(f"Seed {seed}: fitting the model and the dynamics reward to {setting.data_steps} steps.")
    # These networks are too small to gain from a second thread.
    with progress(f"seed {seed}", setting.ticks) as report, threads(1):
        done = count(1)
        outcome = run_seed(setting, seed, lambda: report(next(done)))
        with seeded(seed_for(seed, "measure")):
            result = measure(outcome, seed)
            if draw:
                figures.draw_all(outcome, out)
    write_json(kept, result)
    return result


def over_seeds(setting: Setting, seeds: range, out: Path, draw: bool = False) -> dict[str, Any]:
    """Each measurement as a list with one value per seed. The figures show the first seed."""
    results = [result_of(setting, seed, out, draw and seed == seeds[0]) for seed in seeds]
    return {
        group: {name: [result[group][name] for result in results] for name in values}
        for group, values in results[0].items()
    }


def print_tables(results: dict[str, Any], smoke: bool = False) -> None:
    print(f"\n{'':<18}{'return':>16}{'the paper':>11}{'mean error (°C)':>18}{'the paper':>11}")
    for name, (label, _) in figures.STYLES.items():
        paper = None if smoke else RETURNS.get(name)
        print(
            f"{label:<18}{summary(results['returns'][name], 1):>16}{paper or '':>11}"
            f"{summary(results['temperature_errors'][name], 2):>18}"
            f"{f'{-paper / 200:.2f}' if paper else '':>11}"
        )
    if not smoke:
        print(f"\n{WHY_NOT_640}")
    print("\nOne-step error of the model (°C)")
    for name, values in results["model_errors"].items():
        print(f"{name.replace('_', ' '):<28}{summary(values, 3):>16}")


def main(arguments: list[str] | None = None) -> None:
    tolerate_any_console()
    keep_freed_memory()
    parser = argparse.ArgumentParser("python -m refrigerator.run", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/refrigerator"), help="results folder")
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds, from 0")
    parser.add_argument("--sweep", action="store_true", help="vary the model's budget and the data")
    parser.add_argument("--smoke", action="store_true", help="tiny sizes that prove the plumbing")
    args = parser.parse_args(arguments)
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    seeds = range(args.seeds)
    stamp = {"format_version": FORMAT_VERSION, "seeds": list(seeds), "smoke": args.smoke}
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        if args.sweep:
            cells = {
                axis: {
                    str(x): over_seeds(SMOKE if args.smoke else s, seeds, args.out)
                    for x, s in settings.items()
                }
                for axis, settings in SWEEP.items()
            }
            write_json(args.out / "sweep.json", stamp | {"sweep": cells})
            figures.sweep(cells).savefig(args.out / "sweep.png", dpi=100)
        else:
            results = over_seeds(SMOKE if args.smoke else Setting(), seeds, args.out, draw=True)
            write_json(args.out / "results.json", stamp | results)
            print_tables(results, args.smoke)
        if args.smoke:
            print(
                "\nThis was a smoke run: its figures mean nothing. Leave out --smoke for real ones."
            )
    except OSError as error:
        sys.exit(f"Cannot write to {args.out} ({error.strerror}). Choose another --out.")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command carries on from the finished seeds.")
    print(f"\nWrote the results and figures to {args.out}.")


if __name__ == "__main__":
    main()
