"""Fresh Python processes, for tests of what a whole process does."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import msdbfa


def start(script, **environment):
    path = os.pathsep.join([str(Path(__file__).parent), str(Path(msdbfa.__file__).parents[1])])
    environment = os.environ | {"PYTHONPATH": path} | environment
    return subprocess.Popen(
        [sys.executable, "-P", "-c", textwrap.dedent(script)],
        env={name: value for name, value in environment.items() if value is not None},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(process):
    try:
        return process.communicate(timeout=120)[0]
    finally:
        process.kill()
