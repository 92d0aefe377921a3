"""Life tables, marriage and the cohort-component engine."""
