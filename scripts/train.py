"""`nfnet train`, with runs in this checkout's logs/ wherever it is started from."""

import sys
from pathlib import Path

from nfnet.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]], logs=Path(__file__).resolve().parent.parent / "logs"))
