"""``hebtorch match``."""

import argparse
import warnings
from pathlib import Path

from hebtorch.cli.feature_options import add_feature_arguments
from hebtorch.support.errors import InputError
from hebtorch.support.figures import figure_path, save_figure
from hebtorch.support.progress import say

# Photos of unrelated places reach about half as many by chance.
_CONVINCING_INLIERS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photo1", help="the photo that H maps from")
    add("photo2", help="the photo that H maps to")
    add("--out", metavar="FILE", help="the picture (default: match-PHOTO1-PHOTO2.png)")
    add("--epipolar", action="store_true", help="agree with the epipolar geometry of a rigid scene")
    add("--inlier_threshold", type=float, metavar="X", help="in pixels (default: the tuned one)")
    add("--seed", type=int, default=0, metavar="N", help="of the estimator (default: 0)")
    add_feature_arguments(parser)


def run(args: argparse.Namespace) -> None:
    paths = [Path(photo).expanduser() for photo in (args.photo1, args.photo2)]
    out = figure_path(args.out or f"match-{paths[0].stem}-{paths[1].stem}.png")
    if out.resolve() in [path.resolve() for path in paths]:
        raise InputError(f"--out would overwrite the photo {out}. Name another file.")

    from hebtorch import estimate
    from hebtorch.features import match_photos
    from hebtorch.features.drawing import draw_match
    from hebtorch.features.photos import read_photo
    from hebtorch.support import columns
    from hebtorch.support.devices import open_device

    device = open_device(args.device)
    matches = match_photos(
        *paths, detector=args.detector, max_keypoints=args.max_keypoints, device=device
    )
    chosen = {} if args.inlier_threshold is None else {"threshold": args.inlier_threshold}
    result = estimate(matches.to(device), seed=args.seed, epipolar=args.epipolar, **chosen)
    inliers = matches[result.inliers.cpu(), columns.POINTS].numpy()
    if not len(inliers):
        raise InputError(
            f"No homography fits the {len(matches):,} matches of {paths[0]} and {paths[1]}. "
            "Give two photos of the same textured surface."
        )
    H = result.H.cpu().numpy()
    H = H / (H[2, 2] or 1)
    for row in H:
        print(*(f"{value:17.9e}" for value in row))
    if len(inliers) < _CONVINCING_INLIERS:
        warnings.warn(
            f"{len(inliers)} inliers may be chance. Check the overlay before you use H.",
            stacklevel=1,
        )
    figure = draw_match([read_photo(p) for p in paths], [p.name for p in paths], H, inliers)
    save_figure(figure, out)
    say(f"{len(inliers):,} inliers of {len(matches):,} matches; drew {out}")
