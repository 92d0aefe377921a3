"""Draws the pictures in docs/images from the bundled analyses: python scripts/draw_pictures.py"""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import fecund as fc
from fecund.models.family.rules import STANDARD_RULES
from fecund.report.charts.projections import checked_projection

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
STATE = "Uttar Pradesh"


def save(figure, name, dpi):
    """A palette of 128 colours makes the file a third of the size."""
    png = io.BytesIO()
    figure.savefig(png, dpi=dpi)
    image = Image.open(png).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=0)
    image.save(IMAGES / f"{name}.png", optimize=True)


def panels(columns, rows=1, height=3.6):
    figure = Figure((5.4 * columns, height * rows), layout="constrained")
    return figure, [
        part.subplots() for part in figure.subfigures(rows, columns, wspace=0.04, hspace=0.03).flat
    ]


def overview(nfhs3):
    figure, (left, right) = panels(2)
    fc.plot.rootogram(nfhs3.fits["states"][STATE, "mle"], ax=left)
    left.set_title(f"Fit and test: sons in {STATE}, NFHS-3", loc="left", weight="bold", size=11)
    rules = {"control": STANDARD_RULES[0]} | {f"rule {i}": STANDARD_RULES[i] for i in (1, 4)}
    checked_projection(nfhs3.projection, nfhs3.tables["checks"], indicator="tfr", scenarios=rules, ax=right)
    for label in right.texts:
        if label.get_text() in rules:
            label.set_text(str(rules[label.get_text()]).replace(" and ", ",\n"))
    right.set_title("Project: a typical path, rules, and later surveys", loc="left", weight="bold", size=11)
    right.set_ylabel("Births per woman, with 80% bands\nfor the future TFR only")
    save(figure, "overview", 130)


def gallery(nfhs3, survey):
    states = nfhs3.fits["states"]
    figure, ax = panels(2, 3)
    fc.plot.rootogram(states[STATE, "mle"], ax=ax[0])
    fc.plot.survival(survey.fits["intervals"]["all", "mle"], ax=ax[1])
    ax[1].set_title("Birth intervals of the simulated survey", loc="left", size="medium")
    fc.plot.profile(states[STATE, "mle"], "theta", ax=ax[2])
    fc.plot.posterior(states[STATE, "bayes"], "theta", ax=ax[3])
    fc.plot.estimators([states["Bihar", m] for m in ("moments", "mle", "bayes")], "theta", ax=ax[4])
    ax[4].set_title("Bihar", loc="left", size="medium")
    fits = nfhs3.fits["poisson"]
    by_education = {g: fit for (g, method), fit in fits.items() if "education" in g and method == "mle"}
    fc.plot.forest({g.replace(" education,", ""): fit for g, fit in by_education.items()}, "lam", ax=ax[5])
    ax[5].set_title("By education", loc="left", size="medium")
    save(figure, "fits", 100)

    figure, ax = panels(2, 2, 4)
    fc.plot.fertility(nfhs3.projection, ax=ax[0])
    fc.plot.projection(nfhs3.projection, ax=ax[1])
    fc.plot.pyramid(nfhs3.projection, scenario="rule 5", ax=ax[2])
    fc.plot.backtest(survey.tables["backtest"].set_index("years_since_first_birth"), ax=ax[3])
    ax[3].set_title("Back-test on the simulated survey", loc="left", size="medium")
    save(figure, "projections", 100)


def district_map():
    survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"))
    places = fc.read_map(fc.data_path("simulated_districts.geojson"), name="district", within="region")
    figure = Figure((8, 5), layout="constrained")
    ax = figure.add_subplot()
    fc.plot.map(fc.small_areas(survey, "under_five", by="district", within="region", map=places), ax=ax)
    save(figure, "map", 100)


if __name__ == "__main__":
    district_map()
    analysis = fc.run_analysis("nfhs3")
    overview(analysis)
    gallery(analysis, fc.run_analysis("simulated_survey"))
