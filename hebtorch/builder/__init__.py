"""Photos and a COLMAP model to planes and HEB files."""

from typing import TYPE_CHECKING

from hebtorch.support.lazy import lazy_exports

if TYPE_CHECKING:
    from hebtorch.builder.pi3d import Pi3D

__all__ = ["Pi3D"]

__getattr__ = lazy_exports(__name__, {"Pi3D": ".pi3d"})
