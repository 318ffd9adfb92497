from hypothesis import example, given
from hypothesis import strategies as st

from hebtorch.ransac.constants import SAMPLES_PER_RESAMPLING, Recipe, plan_for


@given(st.integers(1, 10**7))
@example(1)
@example(48)
def test_a_plan_spends_nearly_all_iterations_and_no_more(iterations):
    plan = plan_for(iterations, Recipe())
    spent = plan.turns * plan.samples_per_turn + plan.resamplings * SAMPLES_PER_RESAMPLING
    assert iterations - plan.samples_per_turn < spent <= iterations
    assert 1 <= plan.shortlist <= plan.turns
