"""Some checks change torch or Numba for a whole process, so pytest runs them in one of their own."""

import os
import subprocess
import sys
from pathlib import Path

SUPPORT = Path(__file__).parent


def run_apart(name, **variables):
    """Run the tests of the file `name` in this folder, with these environment variables."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", SUPPORT / name]
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=os.environ | variables)
    assert done.returncode == 0, done.stdout + done.stderr
