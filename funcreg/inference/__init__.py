"""Uncertainty, tests and diagnostics of a fit."""
