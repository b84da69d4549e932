import pytest

import carma_abm as carma
from tests.helpers import preset


@pytest.mark.long
def test_a_short_search_finds_a_certified_rule_that_its_file_reproduces(solved, tmp_path):
    options = {"days": 200, "burn_in": 200, "replications": 1, "learners": False, "progress": False}
    result = carma.design(evaluations=25, search_cap=True, workers=2, **options)
    cost = result.summary["mean_field"]["cost"]
    assert cost < solved("carma-plus").summary["mean_field"]["cost"]
    assert cost == result.design.filter(admissible=True)["cost"].min()
    assert result.summary["design"]["starting_cost"] == pytest.approx(solved().summary["mean_field"]["cost"])
    (tmp_path / "winner.toml").write_text(result.scenario.to_toml())
    assert carma.solve(tmp_path / "winner.toml", starts=3).summary["mean_field"] == result.summary["mean_field"]


def test_no_rule_is_offered_where_a_type_must_lose():
    with pytest.raises(carma.NotCertifiedError, match="no type is worse off"):
        carma.design(preset({"non_adopters": 0.97}), evaluations=3, workers=1, progress=False)
