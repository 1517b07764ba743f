"""Regression where predictors and responses are curves."""
