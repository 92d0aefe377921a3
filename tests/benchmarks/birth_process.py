"""Times a birth process's projection against family building's, and its fit to a survey of NFHS-5's size.

The projection is one scenario with 1,000 draws over 15 years. Give --large for the fit, which is to the
simulated survey repeated until it has 700,000 women, or --bayes to set the posterior beside
maximum likelihood.
"""

import resource
import sys
import time

import pandas as pd

import fecund as fc

MORTALITY = {"female": 61.2, "male": 60.6}


def timed(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def projections():
    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False)
    population = fc.Population.stable(2020, 1e6, 0.02, MORTALITY)
    building = fc.FamilyBuilding(fc.GammaWaitingTime(never=None).fit(survey.counts("intervals")))
    marriage = fc.Marriage.from_ages(survey.marriage_ages()["estimate"])
    process = fc.Scenario(fc.BirthProcess().fit(survey), MORTALITY)

    def seconds(scenario):
        return min(timed(lambda: fc.project(population, scenario, 15).indicators)[0] for _ in range(3))

    reference, own = seconds(fc.Scenario(building, MORTALITY, marriage=marriage)), seconds(process)
    print(f"family building {reference:.2f} s, birth process {own:.2f} s, ratio {own / reference:.1f}")
    print(f"birth process on typical paths {seconds(process.replace(tfr='typical')):.2f} s")


def large_survey(copies=73):
    women = pd.read_csv(fc.data_path("simulated_survey.csv.gz"))
    women = women.filter(regex=r"^(v0(05|08|11|12|21|22)|v201|b[34]_\d+)$").astype("float32")
    # Each copy has clusters of its own, and is interviewed in one of six months.
    frame = pd.concat(
        [
            women.assign(v021=women["v021"] + 1000 * copy, v008=women["v008"] + copy % 6)
            for copy in range(copies)
        ]
    )
    seconds, survey = timed(lambda: fc.read_survey(frame.drop(columns="v012"), progress=False))
    print(f"{len(survey):,} women read in {seconds:.1f} s")
    for window in (3, None):
        seconds, fit = timed(lambda window=window: fc.BirthProcess(window=window).fit(survey))
        checks = timed(lambda fit=fit: (fc.backtest(survey, fit), fc.forecast_births(fit, survey)))[0]
        print(f"window={window}: fit {seconds:.1f} s, back-test and forecast {checks:.1f} s, {peak_memory()}")


def bayes():
    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False)
    peak = fc.BirthProcess().fit(survey)
    seconds, fit = timed(lambda: fc.BirthProcess().fit(survey, "bayes", draws=500, chains=2, progress=False))
    estimated = list(peak.estimated)
    apart, ratio = ((fit.params - peak.params) / peak.se)[estimated].abs(), (fit.se / peak.se)[estimated]
    print(f"Bayes {seconds:.0f} s, largest R-hat {fit.diagnostics['r_hat'].max():.3f}")
    print(
        f"means within {apart.max():.2f} SE of the maximum; SDs {ratio.min():.2f} to {ratio.max():.2f} of "
        "the SEs"
    )
    print(pd.concat({"mle": peak.derived[:2], "bayes": fit.derived[:2]}))
    population = fc.Population.stable(2020, 1e6, 0.02, MORTALITY)
    print(fc.project(population, fc.Scenario(fit, MORTALITY), 1, draws=100).indicators[:1])
    print(f"predictive check p = {fit.posterior_predictive().pvalue:.2f}")


def peak_memory():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return f"peak memory of the process {peak:,.0f} MB"


if __name__ == "__main__":
    {"--large": large_survey, "--bayes": bayes}.get(sys.argv[-1], projections)()
    print(peak_memory())
