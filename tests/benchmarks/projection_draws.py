"""Times a projection with 1,000 draws against the same with one, and reports the peak memory.

Both have 13 scenarios and 15 single-year steps, and end with the table of indicators.
"""

import resource
import sys
import time

import fecund as fc
from fecund.models.family.rules import STANDARD_RULES

MORTALITY = {"female": 61.2, "male": 60.6}


def seconds(population, scenarios, draws):
    start = time.process_time()
    indicators = fc.project(population, scenarios, 15, draws=draws).indicators
    assert indicators["lower"].notna().all()
    return time.process_time() - start


def main():
    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False)
    waiting = fc.GammaWaitingTime(never=None).fit(survey.counts("intervals"))
    families = fc.PoissonBetaBinomial(theta=0, childless=None).fit(survey.counts("families"))
    weddings = survey.marriage_ages()["estimate"]
    fitted = fc.FamilyBuilding(waiting, p_male=families, never=0)
    population = fc.Population.stable(2020, 1e6, 0.02, MORTALITY)
    marriage = fc.Marriage.from_ages(weddings)
    cases = {"fitted waiting time": fitted, "rate solved per draw": fitted.match_children(families, marriage)}
    for name, building in cases.items():
        scenarios = {
            str(rule): fc.Scenario(building.with_rule(rule), MORTALITY, marriage=marriage)
            for rule in STANDARD_RULES
        }
        one, many = (min(seconds(population, scenarios, draws) for _ in range(3)) for draws in (1, 1000))
        print(f"{name}: 1 draw {one:.3f} s, 1,000 draws {many:.2f} s, ratio {many / one:.1f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"peak memory of the process: {peak:.0f} MB")


if __name__ == "__main__":
    main()
