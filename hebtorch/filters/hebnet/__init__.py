"""HEBNet, the filter that ships with trained weights. MODEL_CARD.md describes it."""

from hebtorch.filters.hebnet.network import HEBNet as HEBNet
