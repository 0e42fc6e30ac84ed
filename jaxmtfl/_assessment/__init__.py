"""Scoring models on rows that neither their fit nor their tuning has seen."""
