"""The fused stages. They take a whole batch at once: their work follows its real rows."""

from hebtorch.ransac.stages import Stages
from hebtorch.ransac.triton_backend import (
    exploring,
    fitting,
    fundamental,
    polishing,
    ranking,
    screening,
    verdict,
)

STAGES = Stages(
    screening.screen,
    ranking.rank,
    exploring.explore,
    polishing.grow,
    polishing.polish,
    fitting.fit,
    fundamental.fundamental,
    fundamental.keep_rigid,
    verdict.judge,
)
