"""Whole studies: protocols with their controls and readings, for groups of subjects."""
