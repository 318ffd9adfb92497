"""Columns of a match table: pixels, OpenCV's angles in degrees, keypoint diameters, SNN ratio."""

POINTS = slice(0, 4)
POINT1 = slice(0, 2)
POINT2 = slice(2, 4)
X1, Y1, X2, Y2, ANGLE1, ANGLE2, SIZE1, SIZE2, SNN = range(9)
# Only in files: estimators and filters never see it.
INLIER = 9

WITH_POINTS, WITH_SHAPES, WITH_SNN = 4, 8, 9
# What a filter gets in place of an unknown size, in pixels, and ratio. An unknown angle is zero.
ORDINARY_SIZE, ORDINARY_RATIO = 3.0, 0.75
