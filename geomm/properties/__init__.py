"""Porosity, permeability and other properties that vary within each facies."""
