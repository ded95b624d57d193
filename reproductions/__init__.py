"""The figures and tables of four papers, regenerated and checked: ``kalmanlib reproduce``.

Each folder is a paper, and each script in it is an item. Only `study` is meant to be imported.
"""

from reproductions._catalogue import study

__all__ = ["study"]
