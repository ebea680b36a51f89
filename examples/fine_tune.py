"""Online fine-tuning: collect rows with the latest policy, and carry on training with them."""

from pathlib import Path
from typing import Any

from pendulum import collect

import morec


def main(config: morec.Config, rows: int = 5000, out: Path = Path("runs/fine-tune")) -> Any:
    logs = [collect(rows)]
    run = morec.train(logs, config, out / "0")
    for turn in (1, 2, 3):
        logs.append(collect(rows, turn, morec.load_policy(run)))
        run = morec.train(logs, config, out / str(turn), start_from=run)
        print(f"After round {turn}: {run.result['verdict']}")
    return run


if __name__ == "__main__":
    main(morec.Config(env="Pendulum-v1"))
