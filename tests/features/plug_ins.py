"""Matchers as a user would write them."""

import torch

from hebtorch.features.detection import Detector
from hebtorch.features.matching import Matcher


class Nearest(torch.nn.Module):
    def forward(self, descriptors1, descriptors2):
        similarities, nearest = (descriptors1 @ descriptors2.T).max(1)
        return similarities.clamp(0, 1), torch.stack([torch.arange(len(nearest)), nearest], 1)


class Dense:
    def __call__(self, images):
        photos = [(255 * images[key][0, 0]).round().byte().numpy() for key in ("image0", "image1")]
        table = Matcher("mutual", Detector())(*photos)
        return {
            "keypoints0": table[:, :2],
            "keypoints1": table[:, 2:4],
            "confidence": 1 - table[:, 8],
        }


class OutOfRange:
    def __call__(self, descriptors1, descriptors2):
        return torch.ones(1), torch.tensor([[0, len(descriptors2)]])
