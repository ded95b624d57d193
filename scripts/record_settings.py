"""Record the items' present settings as the papers', against which an item counts as modified.

Usage: python scripts/record_settings.py
"""

import json

from kalmanlib._output.atomic import write_text
from reproductions._catalogue import discover
from reproductions._settings import RECORD, settings_in


def record() -> dict[str, dict[str, str]]:
    """The `equations` items test the library, so nothing in them may excuse a failure."""
    return {item.id: settings_in(item.source) for item in discover() if item.name != "equations"}


if __name__ == "__main__":
    write_text(RECORD, json.dumps(record(), indent=1) + "\n")
