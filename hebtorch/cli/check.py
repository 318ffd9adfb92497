"""``hebtorch check``"""

import argparse
from typing import TYPE_CHECKING

from hebtorch.cli.columns import print_columns
from hebtorch.cli.dataset_options import add_dataset_arguments
from hebtorch.support.errors import InputError
from hebtorch.support.formatting import number

if TYPE_CHECKING:
    from hebtorch.inspection.integrity import SceneCheck

_FAULTS_SHOWN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, default_split="both")


def run(args: argparse.Namespace) -> None:
    from hebtorch.data.classic import ClassicSets
    from hebtorch.data.opening import chosen_scenes, dataset_root, is_classic
    from hebtorch.inspection.integrity import check_classic_set, check_scene

    root = dataset_root(args.path)
    if args.config_path is None and is_classic(root):
        data = ClassicSets(root, args.scene)
        checks = [check_classic_set(data, scene) for scene in data.scenes]
    else:
        scenes = chosen_scenes(root, args.split, args.scene, args.config_path)
        checks = [check_scene(scene) for scene in scenes]
    _print_table(checks)
    for check in checks:
        notes = check.doubts + check.faults[:_FAULTS_SHOWN]
        if len(check.faults) > _FAULTS_SHOWN:
            notes.append(f"{len(check.faults) - _FAULTS_SHOWN:,} more cases cannot be read.")
        for note in notes:
            print(f"{check.scene.name}: {note}")
    if damaged := [check.scene.name for check in checks if check.faults]:
        raise InputError(f"Cannot read all of {', '.join(damaged)}. Mend the faults listed above.")
    doubts = ", but see the notes above" * any(check.doubts for check in checks)
    print(f"All {sum(check.cases for check in checks):,} cases can be read{doubts}.")


def _print_table(checks: list["SceneCheck"]) -> None:
    header = ["scene", "split", "size order", "source of H", "scale", "cases", "images"]
    header += ["median\nmatches", "median\ninliers", "residual px\nmedian, 99%"]
    header += ["oracle mAA\npose, reproj."]
    rows = [
        [
            check.scene.name,
            check.scene.split,
            check.size_order,
            ", ".join(
                source if count == check.cases else f"{source} {count:,}"
                for source, count in check.sources.most_common()
            ),
            number(check.scene.scale, ".4g"),
            f"{check.cases:,}",
            f"{check.images:,}",
            number(check.median_matches, ",.0f"),
            number(check.median_inliers, ",.0f"),
            f"{number(check.median_residual, '.2f')}, {number(check.high_residual, '.2f')}",
            f"{number(check.oracle_pose_maa, '.3f')}, "
            + number(check.oracle_reprojection_maa, ".3f"),
        ]
        for check in checks
    ]
    print_columns(header, rows, text=4)
    print()
