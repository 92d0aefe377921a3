"""Simulated women, whose lives follow a known process. Nothing here uses the package's engine."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fecund as fc

INTERVIEW = 1441
TRUTH = {
    "first": {"Intercept": -1.7, "I((age - 24) ** 2)": -0.03, "school": -0.5},
    "later": {
        "Intercept": -1.2,
        "I((age - 25) ** 2)": -0.008,
        "I(waited < 1.5)": -2.0,
        "I(waited >= 5)": -0.8,
        "I(parity >= 2)": -0.5,
        "I(sons == 0)": 0.6,
        "I(began >= 19)": 0.3,
        "school": -0.4,
    },
    "p_male": {"Intercept": 0.05, "I(sons == 0):I(parity >= 1)": 0.9},
}
TWINS = 0.03


@dataclass
class Women:
    """Ages are in years at the start of the next half-year, and waits are from the middle of the last."""

    age: np.ndarray
    school: np.ndarray
    sons: np.ndarray
    daughters: np.ndarray
    waited: np.ndarray
    began: np.ndarray

    @classmethod
    def girls(cls, age, school):
        return cls(age, school, *np.zeros((4, len(age))))

    def chance(self, name, values, younger=0):
        age, parity = self.age + 0.25 - younger, self.sons + self.daughters
        terms = {
            "Intercept": 1,
            "school": self.school,
            "I((age - 24) ** 2)": (age - 24) ** 2,
            "I((age - 25) ** 2)": (age - 25) ** 2,
            "I(waited < 1.5)": self.waited < 1.5,
            "I(waited >= 5)": self.waited >= 5,
            "I(parity >= 2)": parity >= 2,
            "I(sons == 0)": self.sons == 0,
            "I(began >= 19)": self.began >= 19,
            "I(sons == 0):I(parity >= 1)": (self.sons == 0) * (parity >= 1),
        }
        return expit(sum(value * terms[term] for term, value in values[name].items())) * (age > 12)

    def half_a_year(self, rng, values=TRUTH, twins=TWINS, delay=0, stopped=False):
        """Who has a first and a second baby, and which of those are boys."""
        childless, size = self.sons + self.daughters == 0, len(self.age)
        chance = np.where(childless, self.chance("first", values, delay), self.chance("later", values))
        born = rng.random(size) < chance * (self.age < 49.75) * np.logical_not(stopped)
        babies = np.array([born, born & (rng.random(size) < twins)])
        boys = babies & (rng.random((2, size)) < self.chance("p_male", values))
        self.began = np.where(childless, self.age + 0.25, self.began)
        self.sons, self.daughters = self.sons + boys.sum(0), self.daughters + (babies & ~boys).sum(0)
        self.waited, self.age = np.where(born, 0.5, self.waited + 0.5), self.age + 0.5
        return babies, boys


def simulated(size, seed):
    """A survey's file with a row per woman, and its women at the interview."""
    rng = np.random.default_rng(seed)
    half_years = rng.integers(30, 101, size)
    women = Women.girls(half_years / 2 - 38, rng.integers(2, size=size))
    dates, sexes = np.full((2, size, 30), np.nan)
    count = np.zeros(size, dtype=int)
    for back in range(76, 0, -1):
        month = INTERVIEW - 6 * back + rng.integers(6, size=size)
        for baby, boy in zip(*women.half_a_year(rng), strict=True):
            dates[baby, count[baby]], sexes[baby, count[baby]] = month[baby], 2 - boy[baby]
            count += baby
    cluster = rng.integers(60, size=size)
    columns = {
        "v008": INTERVIEW,
        "v011": INTERVIEW - np.clip(6 * half_years + rng.integers(-2, 3, size), 180, 599),
        "v201": count,
    }
    columns |= {"v005": 1e6, "v021": cluster, "v022": cluster % 5, "school": women.school}
    for slot in range(count.max()):
        latest_first = np.arange(size), count - 1 - slot
        columns |= {f"b3_{slot + 1:02}": dates[latest_first], f"b4_{slot + 1:02}": sexes[latest_first]}
    return pd.DataFrame(columns), women


@pytest.fixture(scope="package")
def world():
    frame, women = simulated(12_000, seed=1)
    survey = fc.read_survey(frame, progress=False)
    formulas = {name: "~ " + " + ".join(list(terms)[1:]) for name, terms in TRUTH.items()}
    fit = fc.BirthProcess(**formulas, window=10).fit(survey)
    fitted = {name: {term: fit.params[f"{name}:{term}"] for term in terms} for name, terms in TRUTH.items()}
    known = {"truth": TRUTH, "twins": TWINS, "girls": Women.girls, "women": women}
    return SimpleNamespace(frame=frame, survey=survey, fit=fit, fitted=fitted, **known)


@pytest.fixture(scope="package")
def small(world):
    """A small file, its survey, and the default fit."""
    frame = world.frame[:1500]
    survey = fc.read_survey(frame, progress=False)
    return frame, survey, fc.BirthProcess().fit(survey)
