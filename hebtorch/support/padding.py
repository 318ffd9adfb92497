"""Making the cost of a padded batch follow its real rows."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Padding up to this length is not worth a group of its own.
USUAL_LENGTH = 4096


def by_length(
    function: Callable[[Tensor, int], Sequence[Tensor]], mask: Tensor, most_pairs: int
) -> tuple[Tensor, ...]:
    """``function(members, length)`` on groups of a batch, joined again in the batch's order.

    ``length`` covers the real rows of a group's pairs. A pair counts as several of ``most_pairs``
    if it is longer than usual. The (B, N) mask is read from its device.
    """
    ends = torch.arange(1, mask.shape[1] + 1, device=mask.device, dtype=torch.int32)
    lengths, order = (mask * ends).amax(1).clamp(min=1).sort(descending=True, stable=True)
    listed, found, start = lengths.tolist(), [], 0
    while start < len(listed):
        longest = listed[start]
        room = max(1, most_pairs * USUAL_LENGTH // max(longest, USUAL_LENGTH))
        alike = (2 * x >= longest or longest <= USUAL_LENGTH for x in listed[start : start + room])
        stop = start + sum(alike)
        found.append(function(order[start:stop], longest))
        start = stop
    back = order.argsort()
    return tuple(torch.cat(parts)[back] for parts in zip(*found, strict=True))


def is_costly(mask: Tensor) -> bool:
    """Whether `by_length` may pay and costs no wait: for several long pairs on a CPU."""
    return mask.is_cpu and len(mask) > 1 and mask.shape[1] > USUAL_LENGTH
