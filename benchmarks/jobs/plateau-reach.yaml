name: The fewest readings for a plateau's height
time: {end: 48}
parameters:
  K: {distribution: lognormal, median: 100, log_sd: 0.5}
  r: {distribution: lognormal, median: 0.5, log_sd: 0.3}
sensors:
  y: {observes: K * (1 - exp(-r * t)), noise: {sd: 3}}
objective: {kind: variance, of: [K]}
budget: {reach: 1}
