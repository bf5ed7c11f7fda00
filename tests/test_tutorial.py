import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from studies.client import free_port
from tests.commands import ROOT


def test_the_tutorials_commands_bring_the_plant_to_its_setpoint(tmp_path):
    """Only the ports are changed."""
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL))
    ports = {"4840": str(free_port()), "8000": str(free_port())}
    script = re.sub("4840|8000", lambda match: ports[match[0]], script)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    with (tmp_path / "out").open("w") as out:
        shell = subprocess.Popen(
            ["bash", "-ec", script], cwd=tmp_path, env=environment, stdout=out, stderr=out, start_new_session=True
        )
    try:
        assert shell.wait(500) == 0, (tmp_path / "out").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output = (tmp_path / "out").read_text()
    assert "ok: stability" in output and "Recomputed moves" in output
    assert ",auto," in (tmp_path / "history.csv").read_text()
