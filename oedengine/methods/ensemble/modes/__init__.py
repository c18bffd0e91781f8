"""Posteriors that are too narrow for the atoms, each held on a few points of its own round its mode."""
