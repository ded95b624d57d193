"""The figures and tables of four papers, regenerated and checked: ``kalmanlib reproduce``.

Each folder is a paper, and each script in it is an item. The interface is the command and its
``report.json``; nothing here is meant to be imported.
"""

__all__: list[str] = []
