"""Run XploRe scripts: the part of the language that filtering scripts use.

The command ``kalmanlib xpl FILE`` does the same as `run`, and with ``--check`` as `check`.
"""

from quantlets.xpl._runner import Result, check, run
from quantlets.xpl._source import XplError

__all__ = ["Result", "XplError", "check", "run"]
