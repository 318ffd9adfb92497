"""What each part of the estimator earns: the figures without it. Run it on a train split."""

import functools

from comparison import compare, dataset_parser, load_batches, ours
from targets import run_checks

from hebtorch.ransac.api import solve
from hebtorch.ransac.constants import Recipe
from hebtorch.ransac.options import Options

NO_STEPS = (1.0, 1.0, 0)
PLAIN = {
    "whole": {},
    "no votes": {"vote_weight": 0.0},
    "no angles and sizes in the search": {"shapes": False},
    "no anchors": {"anchors": False},
    "no growing": {"grow": NO_STEPS},
    "no polishing": {"polish": NO_STEPS},
    "one finalist": {"finalists": 1},
    "no resampling": {"resample_share": 0.0},
    "no size weights": {"size_weight": 0.0},
    "no final fit": {"final": NO_STEPS},
}
EPIPOLAR = {
    "whole": {},
    "four turns for F": {"epipole_turns": 4},
    "no final fit of F": {"epipolar_final": NO_STEPS},
    "no size weights": {"size_weight": 0.0},
}


def with_recipe(recipe, matches, mask, scores=None, **options):
    return solve(matches, mask, scores, Options(**options), recipe)


def variants(changes, **options):
    return {
        name: ours(functools.partial(with_recipe, Recipe(**change)), **options)
        for name, change in changes.items()
    }


def main(_targets):
    batches = load_batches(dataset_parser(__doc__, "train").parse_args())
    for title, contenders in {
        "1,000 iterations": variants(PLAIN),
        "100 iterations": variants(PLAIN, max_iterations=100),
        "Points alone": variants({name: PLAIN[name] for name in ("whole", "no votes")}, columns=4),
        "Epipolar mode": variants(EPIPOLAR, epipolar=True),
    }.items():
        print(f"\n{title}")
        compare(contenders, batches)


if __name__ == "__main__":
    run_checks(main)
