name: optimised
time: {end: 4, points: 9, unit: h}
states:
  x:
    initial: {distribution: normal, mean: 0, sd: 1}
    drift: -0.5 * x
    diffusion: 0.8
sensors:
  probe:
    observes: x
    noise: {sd: 0.3}
budget: 2
objective: {kind: variance, running: 1}
