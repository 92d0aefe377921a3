import pandas as pd
import pytest

import fecund as fc

INTERVIEW = 1400


@pytest.fixture(scope="session")
def simulated_frame():
    return pd.read_csv(fc.data_path("simulated_survey.csv.gz"))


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
