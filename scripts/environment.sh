# Sourced by run.sh and test.sh: makes .venv with the pinned versions, and sets $root and $python.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python="$root/.venv/bin/python"
stamp="$root/.venv/installed"
wanted=$(cat "$root/scripts/requirements.txt" "$root/pyproject.toml"; echo "$root")

if [ ! -x "$python" ] || [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
  base=${PYTHON:-$(command -v python3 || echo python)}
  if ! "$base" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "nfnet needs Python 3.11 or later: install it, or name it in PYTHON" >&2
    exit 2
  fi
  echo "Installing the pinned packages into .venv. This takes a few minutes, once." >&2
  [ -x "$python" ] || "$base" -m venv "$root/.venv"
  "$python" -m pip install --requirement "$root/scripts/requirements.txt" >&2
  "$python" -m pip install --quiet --quiet --no-deps --editable "$root"
  printf '%s\n' "$wanted" > "$stamp"
fi
