"""A state's images under the symmetries of its model. Their modes are its own, seen from a turned Q."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Domain(NamedTuple):
    """The image under the Cartesian (3, 3) `rotation`, proper or not, and perhaps under time reversal."""

    rotation: np.ndarray = np.eye(3)
    time_reversed: bool = False
    share: float = 1.0  # of the crystal's volume
    number: int = 0

    def seen_from_original(self, Q: np.ndarray) -> np.ndarray:
        """(n, 3): the wave vectors in the frame of the original state that are `Q` in that of this image."""
        return Q @ self.rotation

    def turn_spins(self, waves: Tensor) -> Tensor:
        """S(Q) in the frame of the original, (3, ...), as this image's. A common sign is dropped."""
        return torch.tensordot(torch.tensor(self.rotation, dtype=waves.dtype), waves, 1)
