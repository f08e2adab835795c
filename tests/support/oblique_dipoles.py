"""A cell without any symmetry, and the textbook tensor between two dipoles."""

import numpy as np

OBLIQUE = np.array([[1, 0.1, 0], [0.4, 1.2, 0.1], [-0.2, 0.3, 0.9]])
BASIS = np.array([[0, 0, 0], [0.3, 1.6, -0.45]])


def pair_tensor(r):
    length = np.linalg.norm(r, axis=-1)[..., None, None]
    length = np.where(length > 1e-9, length, np.inf)
    return (np.eye(3) - 3 * r[..., :, None] * r[..., None, :] / length**2) / (4 * np.pi * length**3)
