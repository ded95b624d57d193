"""Run an item's script, or a copy of it, as a program."""

import sys
from pathlib import Path

from reproductions._catalogue import STAND_INS


def main(item_id: str, script: str) -> None:
    """``kalmanlib reproduce ITEM_ID`` with the program's options, and `script` as that item."""
    from kalmanlib._cli.main import main as command

    STAND_INS[item_id] = Path(script).resolve()
    sys.exit(command(["reproduce", item_id, *sys.argv[1:]]))
