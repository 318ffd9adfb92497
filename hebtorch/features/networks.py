"""What learned detectors and matchers share."""

import hashlib

import torch
from torch import nn

from hebtorch.support.fingerprint import code_digest


def module_digest(module: object) -> str:
    """Of the files that define a plug-in's class and its bases, and of its weights."""
    digest = hashlib.sha256("".join(map(code_digest, type(module).__mro__)).encode())
    for weights in module.state_dict().values() if isinstance(module, nn.Module) else ():
        if isinstance(weights, torch.Tensor):
            digest.update(weights.cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
