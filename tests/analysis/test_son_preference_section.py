import pandas as pd
import pytest

import fecund as fc

SURVEY = """
version = 1
surveys.women.file = "bundled:simulated_survey.csv.gz"
data.intervals = { survey = "women", measure = "intervals" }
data.births = { survey = "women", measure = "sequences" }
fits.intervals = { data = "intervals", model = "GammaWaitingTime", free = ["never"], chi_square = false }
son_preference.rules.data = "births"
time_to_target = { waiting = { fit = "intervals" }, rule = { fit = "rules" } }

[son_preference.rules.mixture]
waiting = { fit = "intervals" }
rules = [{}, { max_children = 2 }, { sons = 2, max_children = 3 }]
marriage.values = { 18 = 0.6, 22 = 0.35 }
"""


def run(tmp_path, text):
    (tmp_path / "analysis.toml").write_text(text)
    return fc.run_analysis(tmp_path / "analysis.toml", progress=False)


def test_the_bundled_analysis_conditions_on_its_selected_sample():
    analysis = fc.run_analysis("son_preference", progress=False)
    expected = [6.902, 0.369, 7.242, 17.659, 28.123, 178.501]
    assert analysis.tables["contingency"].chi_square.tolist() == pytest.approx(expected, abs=0.0005)
    assert "selected sample" in analysis.content.findings[0]
    assert analysis.tables["progression"].parity.min() == 3
    assert analysis.fits["sequences"]["all", "mle"].model.min_children == 3
    assert "son_preference_effect" not in analysis.tables


def test_a_survey_gives_the_effect_and_a_rule_for_later_sections(tmp_path):
    analysis = run(tmp_path, SURVEY)
    fit = analysis.fits["rules"]["all", "mle"]
    direct = fc.son_preference_effect(fit, pd.Series({18: 0.6, 22: 0.35}))
    assert analysis.tables["son_preference_effect"].estimate.tolist() == direct.table.estimate.tolist()
    building = fc.FamilyBuilding(analysis.fits["intervals"]["all", "mle"], fit)
    assert analysis.tables["time_to_target"]["mean"].item() == building.time_to_target().mean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('\nwaiting = { fit = "intervals" }', "", "need a waiting time"),
        ('rules.data = "births"', 'rules.data = "intervals"', "son_preference.rules: A Counts does not give"),
        ("son_preference.rules", "son_preference.intervals", "already a fit called"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(fc.DataError, match=message):
        run(tmp_path, SURVEY.replace(old, new))
