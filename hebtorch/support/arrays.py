"""Arrays in give arrays out, and tensors give tensors: the type for that, and the conversions."""

from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

ArrayT = TypeVar("ArrayT", bound=Tensor | np.ndarray)


def to_array(values: Tensor | ArrayLike) -> np.ndarray:
    """Also of a network's output, which may carry a gradient, lie on a GPU or be bfloat16."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    # NumPy has no bfloat16.
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def to_tensor(values: Tensor | np.ndarray) -> Tensor:
    """A tensor as it is; of an array, a copy in float32 if it has that type, else in float64."""
    if isinstance(values, Tensor):
        return values
    # A copy, since torch takes neither read-only arrays nor negative strides.
    dtype = np.float32 if np.asarray(values).dtype == np.float32 else np.float64
    return torch.from_numpy(np.array(values, dtype, order="C"))
