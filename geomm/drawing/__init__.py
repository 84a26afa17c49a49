"""Exemplars for those who know the size of their bodies, and have no training image."""
