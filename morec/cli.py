"""The command line. Each command imports what it needs, so that help and inspect start at once."""

import argparse
import json as jsonlib
import re
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import tyro
from tyro.conf import Positional

from morec import __version__
from morec.config import BUDGETS, RETIRED, Config, flatten
from morec.errors import MorecError
from morec.help import TRAIN_HELP
from morec.plant.tables.spec import NeedsColumns, TableSpec
from morec.progress import printable, tolerate_any_console

if TYPE_CHECKING:
    from morec.data.transitions import Transitions

Inline = tyro.conf.arg(name="")


@dataclass(frozen=True)
class Source:
    """Where the data comes from."""

    data: Positional[Annotated[tuple[str, ...], tyro.conf.arg(metavar="DATA")]]
    """A task's name, a Minari id or folder, an HDF5 or .npz file, or tables and their folders."""
    task: str | None = None
    """The file's task where its name does not tell, or `none`."""
    offline: bool = False
    """Never download. MOREC_OFFLINE=1 does the same."""
    reference_returns: tuple[float, float] | None = None
    """The returns that score 0 and 100, for a normalised score of your own."""
    table: Annotated[TableSpec, Inline] = field(default_factory=TableSpec)

    def load(self, **options: Any) -> "Transitions":
        from morec.data.load import load_dataset

        if not self.data:
            raise MorecError("Name the data: a task such as hopper-medium-v2, or a file.")
        columns = {key: value for key, value in asdict(self.table).items() if value}
        options |= {"offline": self.offline, "reference_returns": self.reference_returns}
        return load_dataset(self.data, self.task, **columns, **options)


@dataclass(frozen=True)
class Train:
    """Learn a model, a dynamics reward and a policy. The same command again resumes.

    A default that comes from the data is shown as it is for 20,000 rows, none of them terminal.
    """

    source: Annotated[Source, Inline]
    config: Annotated[Config, Inline]
    out: Path | None = None
    """The run folder. By default it is named after the data and the method, under runs/."""
    reuse: Path | None = None
    """Take the fitted model and reward from this run on the same data."""
    tensorboard: bool = False
    """Also write the metrics for TensorBoard, into the run folder."""
    json: bool = False
    """Print the result as JSON."""
    start_from: Path | None = None
    """Carry on from this run's model, reward and policy, on any rows of the same system."""

    def __call__(self) -> None:
        from morec.data.load import rows_to_regenerate

        data = self.source.load(regenerated_rows=rows_to_regenerate(self.config.budget))
        from morec.runs.pipeline import train

        sources: dict[str, Any] = {"reuse": self.reuse, "start_from": self.start_from}
        run = train(data, self.config, self.out, tensorboard=self.tensorboard, **sources)
        if self.json:
            show({"run": str(run.folder)} | run.result, as_json=True)
        else:
            from morec.runs.summary import summary

            print(printable("\n".join(summary(run))))


@dataclass(frozen=True)
class Inspect:
    """Show what was read from the data, and every assumption made."""

    source: Annotated[Source, Inline]
    json: bool = False
    """Print JSON."""

    def __call__(self) -> None:
        try:
            data = self.source.load()
        except NeedsColumns as table:
            guess: dict[str, Any] = {"suggested_command": table.command, "assumptions": table.notes}
            if table.command is None:
                guess["roles_left_open"] = (
                    f"The rows do not tell what is set. Fill in: {table.pattern}"
                )
            return show({"columns": table.columns} | guess, self.json)
        from morec.plant.advice import before_training

        show(data.summary() | (before_training(data) if "state" in data.about else {}), self.json)


@dataclass(frozen=True)
class Collect:
    """Record a random policy in a task's simulator, in D4RL's layout."""

    task: Positional[Annotated[str, tyro.conf.arg(metavar="TASK")]]
    """A task such as hopper-random-v2."""
    file: Positional[Annotated[Path, tyro.conf.arg(metavar="FILE")]]
    """A new .hdf5 or .npz file."""
    rows: int = 1_000_000
    """Transitions to record."""
    seed: int = 0
    """Fixes the actions and the starts."""

    def __call__(self) -> None:
        from morec.data.collect import collect
        from morec.data.files import write_arrays

        if self.file.exists():
            raise MorecError(f"{self.file} exists. Choose another name, or remove it first.")
        write_arrays(self.file, collect(self.task, self.rows, self.seed))
        print(f"Wrote {self.rows:,} rows to {self.file}.")


@dataclass(frozen=True)
class OnRun:
    run: Positional[Annotated[Path, tyro.conf.arg(metavar="RUN")]]
    """A folder that `morec train` wrote."""

    def opened(self) -> Any:
        from morec.runs.folder import Run

        return Run(self.run)


@dataclass(frozen=True)
class Evaluate(OnRun):
    """Score the delivered policy in the simulator, or estimate its return where there is none."""

    env: str | None = None
    """A gymnasium id to use as the simulator."""
    episodes: int = 10
    """Episodes in the simulator."""
    reference_returns: tuple[float, float] | None = None
    """The returns that score 0 and 100."""
    estimate: bool = False
    """Give the model's estimate even though there is a simulator."""
    json: bool = False
    """Print JSON."""
    policy: Annotated[tuple[Path, ...], tyro.conf.arg(metavar="OTHER...")] = ()
    """Other runs or exported ONNX files, whose policies to judge beside this run's."""
    pid: Annotated[tuple[str, ...], tyro.conf.arg(metavar="ACTION=GAIN,TI[,TD]...")] = ()
    """Judge this PID controller, in the plant's units and seconds. `auto` tunes one."""
    logs: Annotated[tuple[str, ...], tyro.conf.arg(metavar="FILES...")] = ()
    """Newer logs, in which to look for a change of the plant and to replay the controller."""

    def __call__(self) -> None:
        if not self.logs:
            return show(self.judged(), self.json)
        if self.pid or self.policy:
            raise MorecError("--logs goes with neither --pid nor --policy. Give two commands.")
        from morec.plant.watch import watch

        show(watch(self.opened(), self.logs), self.json)

    def judged(self) -> dict[str, Any]:
        from morec.plant.exported import policy_at
        from morec.scoring.evaluate import evaluate

        run, options = (
            self.opened(),
            (self.env, self.episodes, self.estimate, self.reference_returns),
        )
        others = {str(path): policy_at(path, run) for path in self.policy}
        figures = evaluate(run, *options, others)
        if self.pid:
            from morec.plant.pid import judge_pid, pid_in_words
            from morec.runs.judging import make_judge

            figures["pid"] = pid = judge_pid(run, make_judge(run), self.pid)
            figures["verdict"] = f"{figures.get('verdict', '')}\n\n{pid_in_words(pid)}".strip()
        return figures


@dataclass(frozen=True)
class Diagnose(OnRun):
    """Compare the dynamics reward with the simulator's truth, over model rollouts."""

    rollouts: int = 100
    """Rollouts of a policy cloned from the data, of up to 100 steps each."""
    json: bool = False
    """Print JSON."""

    def __call__(self) -> None:
        from morec.scoring.diagnose import diagnose

        show(diagnose(self.opened(), self.rollouts), self.json)


@dataclass(frozen=True)
class Report(OnRun):
    """Write report.html into the run folder: the data, the model, the policy and a verdict."""

    def __call__(self) -> None:
        from morec.report.page import write_report

        print(f"Wrote {write_report(self.opened())}.")


@dataclass(frozen=True)
class Export(OnRun):
    """Write the controller as ONNX, C or Structured Text, from and to the data's own units."""

    file: Positional[Annotated[Path, tyro.conf.arg(metavar="FILE")]]
    """Where to write it. The name ends in .onnx, .c or .st."""
    flag: bool = False
    """Give ONNX without a memory the output outside_logs, which all other forms have."""

    def __call__(self) -> None:
        from morec.plant.export import export
        from morec.runs.summary import outcome_of

        export(run := self.opened(), self.file, self.flag)
        print(f"Wrote {self.file}.", outcome_of(run), sep="\n")


@dataclass(frozen=True)
class Compare:
    """One table of several runs, with means and intervals over their seeds."""

    runs: Positional[Annotated[tuple[Path, ...], tyro.conf.arg(metavar="RUN...")]]
    """Finished runs. Those that differ only in their seed share a row."""
    format: Literal["text", "csv", "json"] = "text"
    """How to print the table."""
    csv: bool = False
    """Short for --format csv."""
    json: bool = False
    """Short for --format json."""

    def __call__(self) -> None:
        from morec.scoring.compare import compare, formatted

        form = "json" if self.json else "csv" if self.csv else self.format
        print(formatted(compare(self.runs), form), end="")


COMMANDS: dict[str, Any] = {
    command.__name__.lower(): command
    for command in (Train, Inspect, Collect, Evaluate, Diagnose, Report, Export, Compare)
}


def show(figures: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(jsonlib.dumps(figures, indent=2))
        return

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{k} {text(v)}".removeprefix("name ") for k, v in value.items())
        if isinstance(value, list):
            return " to ".join(map(text, value))
        return f"{value:.5g}" if isinstance(value, float) else str(value)

    width = max(map(len, figures)) + 2
    for name, value in figures.items():
        if name in ("verdict", "reason"):
            continue
        if isinstance(value, list):
            joint = " to " if name.endswith("interval") else "\n" + " " * width
            value = joint.join(map(text, value)) or None
        if value is not None:
            print(printable(f"{name:<{width}}{text(value)}"))
    if "verdict" in figures:
        print(printable(f"\n{figures['verdict']}"))


def parse(arguments: Sequence[str]) -> Any:
    parser = argparse.ArgumentParser(
        "morec",
        description="Model-based offline reinforcement learning with a learned dynamics reward.",
    )
    parser.add_argument("--version", action="version", version=f"morec {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.__doc__.partition("\n")[0], add_help=False)
    name, flags = parser.parse_args(arguments[:1]).command, list(arguments[1:])
    if name != "train":
        return tyro.cli(COMMANDS[name], args=flags, prog=f"morec {name}")
    early = argparse.ArgumentParser("morec train", add_help=False, allow_abbrev=False)
    early.add_argument("--budget", choices=BUDGETS, default="quick")
    early.add_argument("--recipe", choices=["default", "paper", "None"], default="None")
    early.add_argument("--dynamics.members", dest="members", type=int)
    early.add_argument("-h", "--help", action="store_true")
    early.add_argument("--help-all", action="store_true")
    known = early.parse_known_args(flags)[0]
    retired, flags = _retired(flags)
    if known.help and not known.help_all:
        print(TRAIN_HELP, end="")
        sys.exit(0)
    # The budget and the recipe decide every other flag's default.
    recipe: Any = None if known.recipe == "None" else known.recipe
    usual = Config(budget=known.budget, recipe=recipe)
    if known.members is not None:  # fewer members than elites lower the elites too
        usual = usual.override({"dynamics.members": known.members})
    if known.help_all:
        from morec.recipe.rule import FEW_ROWS, Evidence
        from morec.recipe.settings import resolve

        flags, usual = ["--help"], resolve(usual, None, Evidence(FEW_ROWS))
        usual = usual.override({"logs.model_history": None})
    command = tyro.cli(Train, args=flags, prog="morec train", default=Train(Source(()), usual))
    given = {re.sub(r"(^|\.)no_", r"\1", f[2:].partition("=")[0].replace("-", "_")) for f in flags}
    named = {
        key for key in flatten(command.config) if key.removeprefix("logs.") in given and "." in key
    }
    config = replace(command.config, named=frozenset(named)).override(retired)
    return replace(command, config=config)


def _retired(flags: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The settings that the help no longer lists, and the other flags."""
    parser = argparse.ArgumentParser("morec train", add_help=False, allow_abbrev=False)

    def value(text: str) -> Any:
        words = {"True": True, "False": False, "None": None}
        return words[text] if text in words else float(text)

    for key in RETIRED:
        parser.add_argument(*{f"--{key}", f"--{key}".replace("_", "-")}, dest=key, type=value)
    found, others = parser.parse_known_args(flags)
    return {key: x for key, x in vars(found).items() if x is not None}, others


def main(arguments: Sequence[str] | None = None) -> None:
    tolerate_any_console()
    try:
        parse(sys.argv[1:] if arguments is None else arguments)()
    except MorecError as error:
        sys.exit(printable(f"morec: error: {error}"))
    except OSError as error:
        sys.exit(f"morec: error: {error}. Check the path, its permissions and the free disk space.")
    except MemoryError:
        sys.exit("morec: error: out of memory. Use fewer rows or smaller sizes.")
    except KeyboardInterrupt:
        print("\nmorec: interrupted. The same command resumes a run.", file=sys.stderr)
        sys.exit(130)
