"""The command line. Each command imports what it needs, so that help and inspect start at once."""

import argparse
import json as jsonlib
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import tyro
from tyro.conf import Positional

from morec import __version__
from morec.config import Config
from morec.errors import MorecError
from morec.flags import Columns, gathered, given_keys
from morec.progress import printable, tolerate_any_console
from morec.settings import LogsSettings, Sections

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
    table: Annotated[Columns, Inline] = field(default_factory=Columns)

    def load(self, **options: Any) -> "Transitions":
        from morec.datasets import load_dataset

        if not self.data:
            raise MorecError("Name the data: a task such as hopper-medium-v2, or a file.")
        columns = {key: value for key, value in asdict(self.table).items() if value}
        options |= {"offline": self.offline, "reference_returns": self.reference_returns}
        return load_dataset(self.data, self.task, **columns, **options)


@dataclass(frozen=True)
class Train:
    """Learn a model, a dynamics reward and a policy. The same command again resumes.

    For example: morec train logs/ --state room --action valve --target room=21
    --help-all also lists the settings of each part, such as --sac.epochs.
    """

    source: Annotated[Source, Inline]
    config: Annotated[Config, Inline]
    logs: Annotated[LogsSettings, Inline]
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
        from morec.datasets import rows_to_regenerate

        data = self.source.load(regenerated_rows=rows_to_regenerate(self.config.budget))
        from morec.process import keep_freed_memory
        from morec.runs.folder import Run
        from morec.training import Job, default_folder

        keep_freed_memory()
        run = Run(self.out or default_folder(data, self.config, self.start_from))
        sources = self.reuse, self.start_from
        Job(run, data, self.config, *sources, tensorboard=self.tensorboard, fork=True).train()
        if self.json:
            show({"run": str(run.folder)} | run.result, as_json=True)
        else:
            from morec.runs.summary import summary

            print(printable("\n".join(summary(run))))


@dataclass(frozen=True)
class TrainAll(Train):
    """Learn a model, a dynamics reward and a policy. The same command again resumes.

    A default that comes from the data is shown as it is for 20,000 rows, none of them terminal.
    """

    sections: Annotated[Sections, Inline] = field(default_factory=Sections)


@dataclass(frozen=True)
class Inspect:
    """Show what was read from the data, and every assumption made."""

    source: Annotated[Source, Inline]
    json: bool = False
    """Print JSON."""

    def __call__(self) -> None:
        from morec.plant.tables.spec import NeedsColumns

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


def _policy_at(path: Path, run: Any) -> Any:
    """Another run's policy or an ONNX file, which must be for the same system."""
    from morec.loading import policy_of
    from morec.plant.exported import OnnxPolicy
    from morec.runs.folder import Run
    from morec.runs.policy import delivered_arrays

    policy: Any
    if path.is_dir():
        other = Run(path)
        policy = policy_of(other, *delivered_arrays(other))
        run.data.check_same_system(other.data, run.folder, "Give a policy for the same system.")
    else:
        (policy := OnnxPolicy(path)).check_fits(run)
    if policy.reads_clock and not run.data.about.clock:
        raise MorecError(f"{path} reads the time of day, and the logs of {run.folder} have none.")
    return policy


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
        from morec.datasets import load_dataset
        from morec.plant.watch import keywords_of, watch

        run = self.opened()
        data = load_dataset(list(self.logs), **keywords_of(run))
        show(watch(run, _policy_at(self.run, run), data), self.json)

    def judged(self) -> dict[str, Any]:
        from morec.loading import system_of
        from morec.scoring.evaluate import evaluate

        run = self.opened()
        options = self.env, self.episodes, self.estimate, self.reference_returns
        others = {str(path): _policy_at(path, run) for path in self.policy}
        figures = evaluate(run, *options, others)
        if self.pid:
            from morec.plant.pid import judge_pid, pid_in_words

            figures["pid"] = pid = judge_pid(run, system_of(run).judge(), self.pid)
            figures["verdict"] = f"{figures.get('verdict', '')}\n\n{pid_in_words(pid)}".strip()
        return figures


@dataclass(frozen=True)
class Diagnose(OnRun):
    """Compare the dynamics reward with the simulator's truth, over model rollouts."""

    rollouts: int | None = None
    """Rollouts of a policy cloned from the data, of up to 100 steps each. By default 100."""
    json: bool = False
    """Print JSON."""

    def __call__(self) -> None:
        from morec.scoring.diagnose import diagnose

        show(diagnose(self.opened(), self.rollouts), self.json)


@dataclass(frozen=True)
class Report(OnRun):
    """Write report.html into the run folder: the data, the model, the policy and a verdict."""

    def __call__(self) -> None:
        from morec.loading import is_plant, system_of
        from morec.report.page import write_report

        more = []
        if is_plant(run := self.opened()):
            from morec.plant.report import sections

            more = [sections]
        print(f"Wrote {write_report(system_of(run), *more)}.")


@dataclass(frozen=True)
class Export(OnRun):
    """Write the controller as ONNX, C or Structured Text, from and to the data's own units."""

    file: Positional[Annotated[Path, tyro.conf.arg(metavar="FILE")]]
    """Where to write it. The name ends in .onnx, .c or .st."""
    flag: bool = False
    """Give ONNX without a memory the output outside_logs, which all other forms have."""
    force: bool = False
    """Replace FILE, and export a policy that is unjudged or called worse than the logs."""

    def __call__(self) -> None:
        from morec.plant.export import export
        from morec.runs.summary import outcome_of

        export(run := self.opened(), self.file, self.flag, self.force)
        print(f"Wrote {self.file}.", outcome_of(run), sep="\n")


@dataclass(frozen=True)
class Compare:
    """One table of several runs, with means and intervals over their seeds."""

    runs: Positional[Annotated[tuple[Path, ...], tyro.conf.arg(metavar="RUN...")]]
    """Finished runs. Those that differ only in their seed share a row."""
    format: Literal["text", "csv", "json"] = "text"
    """How to print the table."""
    json: bool = False
    """Short for --format json."""
    plot: Annotated[Path | None, tyro.conf.arg(metavar="FILE")] = None
    """Also draw the groups' learning curves, as .png, .pdf or .svg."""

    def __call__(self) -> None:
        from morec.scoring.compare import compare, formatted, groups_of

        table = formatted(compare(self.runs), "json" if self.json else self.format)
        if self.plot:
            from morec.scoring.curves import plot

            plot(groups_of(self.runs), self.plot)
        print(table, end="")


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
    name, flags = parser.parse_args(arguments[:1]).command, gathered(arguments[1:])
    if name != "train":
        return tyro.cli(COMMANDS[name], args=flags, prog=f"morec {name}")
    if "--help-all" in flags:
        _show_all_settings([x for x in flags if x != "--help-all"])
    keys = given_keys(flags)
    kind = TrainAll if any(not key.startswith("logs.") for key in keys) else Train
    train: Any = tyro.cli(kind, args=flags, prog="morec train")
    sections = {"logs": train.logs, **vars(getattr(train, "sections", Sections()))}
    given = {key: getattr(sections[key.partition(".")[0]], key.partition(".")[2]) for key in keys}
    return replace(train, config=train.config.override(given))


def _show_all_settings(flags: list[str]) -> None:
    """With the defaults of the recipe and the budget among these flags."""
    from morec.merge import Found, merge

    config = tyro.cli(Config, args=flags, return_unknown_args=True)[0]
    usual = merge(config, Found())
    sections = Sections(*(getattr(usual, name) for name in vars(Sections())))
    default = TrainAll(Source(()), config, usual.logs, sections=sections)
    tyro.cli(TrainAll, args=["--help"], prog="morec train", default=default)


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
