#!/usr/bin/env bash
# Sets up .venv if needed, then runs scripts/train.py with the same arguments.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
exec "$python" "$root/scripts/train.py" "$@"
