"""The Monte Carlo loop for models without process noise, whose paths follow from static unknowns."""
