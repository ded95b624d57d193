"""What happens at a time step where no clipping costs as much as the target allows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import CalibrationError, warn
from kalmanlib._input.checks import Array
from kalmanlib._linear.covariances import START_UP_STEPS, Covariances

# Such a step is clipped at Huber's usual multiple of the root mean square.
FALLBACK_HEIGHT = 1.345


class Attainability(NamedTuple):
    """For each time step: is the target loss too large, and if so, the largest that is possible."""

    is_unattainable: NDArray[np.bool_]
    largest_loss: Array

    def describe(self, loss: float, step: int, when: str = "") -> str:
        """A message that states the attainable efficiencies at one time step."""
        largest = self.largest_loss[step]
        return (
            f"efficiency {1 / (1 + loss):.6g} (a loss of {loss:.6g}) is out of reach{when}: the "
            f"reachable range is {1 / (1 + largest):.4g} < efficiency <= 1 (a loss below "
            f"{largest:.4g})"
        )

    def enforce(self, loss: float, covariances: Covariances) -> None:
        """Raise, unless the target is unattainable only while the filter starts up; then warn."""
        steps = np.flatnonzero(self.is_unattainable)
        if not len(steps):
            return
        times = covariances.start + steps + 1
        lasting = steps[(times > START_UP_STEPS) | (steps == len(self.is_unattainable) - 1)]
        if len(lasting):
            when = f" at t = {covariances.start + lasting[0] + 1} of the model"
            raise CalibrationError(self.describe(loss, lasting[0], when))
        warn(
            f"{self.describe(loss, steps[0], f' at t = {times[0]}')}; the {len(steps)} such steps "
            f"up to t = {times[-1]} are clipped at {FALLBACK_HEIGHT} times the root mean square, "
            "which costs less"
        )
