"""The values that the closed forms accept."""

import numpy as np
from numpy.typing import ArrayLike


def non_negative(values: ArrayLike, name: str) -> np.ndarray:
    """Return the values as floats, refusing complex, negative and non-finite ones."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"The {name} must be real, finite and at least 0, not {array}.")
    return array.astype(float)


def positive(values: ArrayLike, name: str) -> np.ndarray:
    """Return the values as floats, refusing zero as well."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"The {name} must be real, finite and above 0, not {array}.")
    return array.astype(float)


def count(value: int, name: str) -> int:
    """Return a whole number of at least 1."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"The number of {name} must be a whole number from 1, not {value}.")
    return int(value)
