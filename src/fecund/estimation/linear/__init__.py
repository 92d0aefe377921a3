"""The likelihood and the point estimators of a law with covariates, which work in its linear predictors."""
