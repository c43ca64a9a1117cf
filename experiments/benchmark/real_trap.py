"""The commands on a trap with a lag, three axes and a tolerance, with a cold and a warm cache.

python -m experiments.benchmark --only real-trap
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from experiments.benchmark.timing import seconds, verdict

_PROBLEM = Path(__file__).parents[1] / "examples" / "real_trap.toml"
_TARGET = 60  # seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        result, environment = f"{folder}/result", {**os.environ, "OCP_CACHE_DIR": f"{folder}/cache"}
        commands = {
            "solve": [str(_PROBLEM), "--out", result],
            "export": [result, "--rate", "5 MS/s", "--bits", "14"],
        }
        warm = 0.0
        for name, arguments in commands.items():
            line = [sys.executable, "-c", "from ocp_cli.main import main; main()", name, *arguments]
            run = partial(subprocess.run, line, env=environment, check=True, capture_output=True)
            first, again = seconds(run), seconds(run)
            warm += again
            print(f"ocp {name} on {_PROBLEM.name}: {first:.0f} s at first, then {again:.0f} s")
    verdict("seconds to solve and export with a warm cache", warm, _TARGET, at_least=False)
