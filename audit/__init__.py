"""Seeded random problems, scored by oracles that share no code with the engine."""
