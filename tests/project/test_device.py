import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def on_a_second_device(*arguments, cwd=ROOT):
    command = [sys.executable, ROOT / "tests/second_device.py", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def test_both_recipes_train_and_resume_on_a_second_device():
    done = on_a_second_device("reproduce.device", "second", "--epochs=0")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("trains and resumes") == 2 and "at most" in done.stdout


def test_the_second_device_refuses_what_a_gpu_would(tmp_path):
    (tmp_path / "mixes.py").write_text(
        "import torch; torch.ones(2, device='second') + torch.ones(2)"
    )
    assert "two devices" in on_a_second_device("mixes", cwd=tmp_path).stderr
