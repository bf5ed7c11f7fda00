"""The `modmpc` command, in processes of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from tests.rig import until

ROOT = Path(__file__).parents[1]


def toml(document, path=()):
    lines = [f"[{'.'.join(map(json.dumps, path))}]"] if path else []
    lines += [f"{key} = {json.dumps(value)}" for key, value in document.items() if not isinstance(value, dict)]
    tables = [toml(value, (*path, key)) for key, value in document.items() if isinstance(value, dict)]
    return "\n".join(lines + tables) + "\n"


class Commands:
    def __init__(self, folder):
        self.folder, self._started = folder, []

    def run(self, *arguments, program=(sys.executable, "-m", "modmpc"), **environment):
        command = [*program, *map(str, arguments)]
        result = subprocess.run(
            command, cwd=self.folder, env=os.environ | environment, capture_output=True, text=True, timeout=400
        )
        assert "Traceback" not in result.stderr, result.stderr
        return result

    def start(self, *arguments, ready=r"(?:https?|opc\.tcp)://[\d.]+:\d+", **environment):
        """The process, once its output matches `ready`. `address` is that match, and `log` its output."""
        log = self.folder / f"process{len(self._started)}.log"
        with log.open("w") as output, log.with_suffix(".err").open("w") as errors:
            command = [sys.executable, "-m", "modmpc", *map(str, arguments)]
            process = subprocess.Popen(
                command, cwd=self.folder, env=os.environ | environment, stdout=output, stderr=errors
            )
        self._started.append(process)
        process.log = lambda: log.read_text() + log.with_suffix(".err").read_text()

        def is_ready():
            assert process.poll() is None, process.log()
            return re.search(ready, log.read_text())

        process.address = until(is_ready)[0]
        return process

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
