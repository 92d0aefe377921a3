import pandas as pd
import pytest

import fecund as fc
from fecund.models.family.schedules import sterility_curve


@pytest.fixture(scope="session")
def india():
    """The schedules of marriage and sterility for India in 1981."""
    marriage, points = (
        pd.read_csv(fc.data_path(f"india_1981_{name}.csv"), index_col="age").squeeze()
        for name in ("marriage_age", "sterility")
    )
    return marriage, sterility_curve(points)
