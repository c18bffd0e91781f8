"""A problem compiled to numbers: priors, dynamics, sensors and the paths that they give."""
