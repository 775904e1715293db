#!/usr/bin/env bash
# Sets up .venv if needed, then runs ruff, mypy, import-linter and pytest. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
cd "$root"
"$python" -m ruff check .
"$python" -m ruff format --check .
"$python" -m mypy
"$root/.venv/bin/lint-imports" --no-cache --no-logo
OMP_NUM_THREADS=1 "$python" -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile "$@"
