from pathlib import Path

import pandas as pd

ANALYSIS = """
version = 1
title = "Families [bold]"
[data.families]
file = "bundled:families_470.csv"
kind = "families"
[fits.families]
model = "PoissonBetaBinomial"
data = "families"
"""


def test_run_prints_results_and_progress_and_writes_files(fecund):
    Path("mine.toml").write_text(ANALYSIS)
    outcome = fecund("run mine.toml")
    assert "Families [bold]" in outcome.out
    assert outcome.err.startswith("Running mine.toml")
    assert "families" in outcome.err.splitlines()[1]
    assert f"Report: {Path('results', 'mine', 'report.html')}" in outcome.out
    assert pd.read_csv("results/mine/estimates.csv")["estimate"].round(4).iloc[0] == 3.5766


def test_quiet_prints_the_files_alone(fecund):
    outcome = fecund("run time_to_target --out here --quiet")
    assert {Path(line).name for line in outcome.out.splitlines()} == {p.name for p in Path("here").iterdir()}
    assert outcome.err == ""
