"""`python -m morec.example FOLDER` writes simulated logs of a tank, or of another plant."""

import argparse
import sys
from pathlib import Path

from morec.example import building, write_logs, write_room_logs


def main() -> None:
    parser = argparse.ArgumentParser("python -m morec.example", description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder")
    plants = parser.add_mutually_exclusive_group()
    plants.add_argument("--room", action="store_true", help="the tutorial's heated room")
    plants.add_argument("--building", action="store_true", help="its building with a heat pump")
    folder = (args := parser.parse_args()).folder
    write = building.write_logs if args.building else write_room_logs if args.room else write_logs
    try:
        write(folder)
    except OSError as error:
        sys.exit(f"Cannot write to {folder} ({error.strerror}). Name a new folder.")
    print(f"Wrote {len(list(folder.iterdir()))} logs to {folder}.")


if __name__ == "__main__":
    main()
