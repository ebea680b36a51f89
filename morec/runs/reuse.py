"""`--reuse`: takes the fitted parts of another run on the same data."""

from morec.errors import MorecError
from morec.progress import say
from morec.runs import fingerprints
from morec.runs.folder import Run
from morec.settings import Settings, Values

# The beginnings of the names of the settings that a stage's result depends on, beside the data.
ROWS = ("logs.model_history", "logs.step", "logs.action_", "logs.study_columns", "logs.ends")
JUDGE = tuple(
    f"judge.{name}"
    for name in ("members", "hidden", "epochs", "steps", "weight_decay", "straight", "linear")
)


def _starting_with(names: tuple[str, ...], settings: Settings) -> Values:
    return {key: value for key, value in settings.flat().items() if key.startswith(names)}


def settings_of(donor: Run) -> Values:
    return _starting_with((*ROWS, "dynamics.", *["reward."] * donor.has("reward")), donor.config)


def donated_stages(run: Run, donor: Run, settings: Settings, checksum: str) -> list[str]:
    """The model and the reward must fit the settings. A judge that does not is fitted anew."""
    differences = donor.differences(
        _starting_with((*settings_of(donor), "recipe", "budget"), settings), checksum
    )
    own = {name: f for name, f in run.functions.items() if name == "model"}
    if ("model" in donor.needs) != bool(own) or fingerprints.changed(donor, own):
        differences.append("another model")
    if differences:
        raise MorecError(
            f"Cannot reuse {donor.folder}: it has {'; '.join(differences)}. Match those, or leave "
            "out --reuse."
        )
    if not own:
        donor.info("dynamics")  # which must be there, and whole
    wanted = {
        "dynamics": True,
        "reward": settings.filter and "dynamics_reward" not in run.functions,
        "judge": not donor.differences(_starting_with(JUDGE, settings), checksum),
    }
    return [stage for stage in wanted if wanted[stage] and donor.has(stage)]


def take_over(run: Run, donor: Run, stages: list[str]) -> None:
    for stage in (x for x in stages if not run.has(x)):
        run.save(stage, donor.load(stage), donor.info(stage))
        say(f"Reusing the {stage} of {donor.folder}.")
