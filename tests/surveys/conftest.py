from functools import cache

import pandas as pd
import pytest

import fecund as fc

INTERVIEW = 1400


@pytest.fixture(scope="session")
def simulated_frame():
    """The bundled survey without its child deaths, so that a test can change births or add its own."""
    return pd.read_csv(fc.data_path("simulated_survey.csv.gz")).filter(regex="^(?!b[57]_)")


@pytest.fixture(scope="session")
def simulated(simulated_frame):
    return fc.read_survey(simulated_frame)


@pytest.fixture
def women():
    """Builds a women's file. Each woman is a list of (months ago, sex) from her first birth on."""

    def build(*histories, **columns):
        rows = []
        for number, births in enumerate(histories):
            row = {"caseid": f"w{number}", "v005": 10**6, "v021": number, "v008": INTERVIEW}
            row |= {"v011": INTERVIEW - 12 * 35, "v201": len(births)}
            for slot, (ago, sex) in enumerate(reversed(births), 1):
                row |= {f"b3_{slot:02}": INTERVIEW - ago, f"b4_{slot:02}": {"B": 1, "G": 2}.get(sex, sex)}
            rows.append(row)
        return pd.DataFrame(rows).assign(**columns)

    return build


@pytest.fixture(scope="session")
def small_frame(simulated_frame):
    """A sixth of the simulated women, from every cluster."""
    return simulated_frame.iloc[::6].reset_index(drop=True)


@pytest.fixture(scope="session")
def small(small_frame):
    return fc.read_survey(small_frame)


@pytest.fixture(scope="session")
def two_files(small_frame):
    """The small survey as a file of women and one of their births, each woman's from first to last."""
    wide = small_frame.filter(regex="caseid|^b[34]_").rename(columns=lambda name: name.replace("_0", "_"))
    births = pd.wide_to_long(wide, ["b3", "b4"], "caseid", "slot", sep="_").dropna().reset_index()
    births = births.sort_values(["caseid", "slot"], ascending=[True, False], ignore_index=True)
    births["bord"] = births.groupby("caseid").cumcount() + 1
    return small_frame.filter(regex="^(?!b[34]_)"), births.drop(columns="slot")


@pytest.fixture(scope="session")
def assert_same(small):
    """Checks that a survey gives the results of the small one."""
    counts, rates = cache(small.counts), small.fertility_rates()

    def check(survey, measures=("children", "sons", "sequences", "intervals")):
        for measure in measures:
            found, expected = survey.counts(measure), counts(measure)
            assert found.labels == expected.labels
            assert found.count == pytest.approx(expected.count)
        pd.testing.assert_frame_equal(survey.fertility_rates(), rates)

    return check
