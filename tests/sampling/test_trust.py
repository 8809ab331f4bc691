import pytest

from benchmarks import trust


@pytest.mark.parametrize("call", ["approximate", "cubature"])
def test_one_case_of_each_smooth_family_of_the_benchmark_is_right(call):
    families = [family for family in trust.families_of(call) if family.smooth]
    outcomes = [trust.run_case(families, number) for number in range(len(families))]
    assert len(outcomes) >= 8 and {outcome.verdict for outcome in outcomes} == {"right"}
