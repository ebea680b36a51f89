"""`--reuse`: takes the fitted parts of another run on the same data."""

import shutil

from morec.atomic import replacing
from morec.config import Config, flatten
from morec.errors import MorecError
from morec.progress import say
from morec.runs.folder import FORMAT_VERSION, Run

# The settings that a stage's result depends on, beside the data.
_UNITS = ("logs.model_history", "logs.step", "logs.action_", "logs.study_columns", "logs.ends")
SHARED_STAGES = {
    "dynamics": (*_UNITS, "dynamics."),
    "reward": (*_UNITS, "dynamics.", "reward.", "rollout.draws"),
    "judge": (
        *_UNITS,
        "dynamics.holdout",
        "dynamics.straight",
        "judge.members",
        "judge.hidden",
        "judge.epochs",
        "judge.steps",
        "judge.batch_size",
        "judge.weight_decay",
        "judge.extrapolates",
    ),
}


def _differences(donor: Run, stage: str, config: Config, checksum: str) -> list[str]:
    settings = {k: v for k, v in flatten(config).items() if k.startswith(SHARED_STAGES[stage])}
    return donor.differences(settings, checksum)


def with_settings_of(donor: Run, config: Config) -> Config:
    """An earlier format, or --minutes, gave other settings. The fitted parts' stand in for ours."""
    if donor.format_version == FORMAT_VERSION and donor.config.minutes is None:
        return config
    theirs = {
        k: v for k, v in flatten(donor.config).items() if k.startswith(SHARED_STAGES["reward"])
    }
    return config.override(theirs | config.chosen())


def donated_stages(donor: Run, config: Config, checksum: str) -> list[str]:
    """The model and the reward must fit the settings. A judge that does not is fitted anew."""
    stages = ["dynamics", *["reward"] * (config.filter and donor.path("reward").exists())]
    for stage in stages:
        if differences := _differences(donor, stage, config, checksum):
            raise MorecError(
                f"Cannot reuse the {stage} of {donor.folder}: it has {'; '.join(differences)}. "
                "Match those, or leave out --reuse."
            )
        donor.info(stage)
    fits = donor.path("judge").exists() and not _differences(donor, "judge", config, checksum)
    return stages + ["judge"] * fits


def take_over(run: Run, donor: Run, stages: list[str]) -> None:
    for stage in stages:
        if not run.path(stage).exists():
            with replacing(run.path(stage)) as temporary:
                shutil.copyfile(donor.path(stage), temporary)
            say(f"Reusing the {stage} of {donor.folder}.")
