"""Times `fecund fit --method mle` as a whole process, against importing pandas and scipy.optimize.

Run: python tests/benchmarks/startup.py
"""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ROUNDS = 11
SONS = str(ROOT / "tests" / "inputs" / "same" / "clean.csv")
FIT = ["-m", "fecund", "fit", "--method", "mle"]
COMMANDS = {
    "import pandas, scipy.optimize": ["-c", "import pandas, scipy.optimize"],
    "sons, three parameters": [*FIT, SONS],
    "sons, lam held": [*FIT, SONS, "--fix", "lam=3.52"],
    "families, on a boundary (999 refits)": [*FIT, str(ROOT / "data" / "families_470.csv")],
}


def main():
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, and a checkout may not.
        shutil.copytree(ROOT / "src" / "fecund", Path(folder) / "fecund")
        compileall.compile_dir(folder, quiet=1)
        environment = os.environ | {"PYTHONPATH": folder}
        seconds = {name: [] for name in COMMANDS}
        for _ in range(ROUNDS):
            for name, arguments in COMMANDS.items():
                start = time.perf_counter()
                subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
                seconds[name].append(time.perf_counter() - start)
    peer = next(iter(seconds.values()))
    for name, times in seconds.items():
        ratio = statistics.median(ours / theirs for ours, theirs in zip(times, peer, strict=True))
        print(f"{name:40}{statistics.median(times):6.2f} s  {ratio:5.2f} times")


if __name__ == "__main__":
    main()
