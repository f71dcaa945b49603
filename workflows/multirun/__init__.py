"""Sweeps over settings: many jobs under one MLflow run that compares them."""
