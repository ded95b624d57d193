"""The one quantlet of `kalman` that could not be rebuilt."""

from typing import NoReturn

WHY_MISSING = "it belonged to XploRe's kalman library, but nothing except its name is known"


def gkallag(*arguments: object) -> NoReturn:
    """Not available: no record of its arguments or results was found.

    Parameters
    ----------
    *arguments
        Whatever an old script passes.

    Raises
    ------
    NotImplementedError
        Always.
    """
    raise NotImplementedError(f"kalmanlib has no gkallag: {WHY_MISSING}")
