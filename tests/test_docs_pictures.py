import subprocess
import sys
from pathlib import Path

from matplotlib.image import imread

SCRIPT = Path(__file__).resolve().parent.parent / "examples/draw_manual.py"


def test_the_script_still_draws_the_cheap_pictures(tmp_path):
    wanted = ["--only", "profile", "--only", "split"]
    subprocess.run([sys.executable, SCRIPT, *wanted, "--out", tmp_path], check=True)
    drawn = {path.stem: imread(path).std() > 0.05 for path in tmp_path.iterdir()}
    assert drawn == {"profile": True, "split": True}
