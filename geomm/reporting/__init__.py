"""Scores and pictures of an ensemble."""
