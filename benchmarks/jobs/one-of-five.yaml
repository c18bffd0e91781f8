name: The clearance alone, among five unknowns
time: {end: 24, unit: h}
parameters:
  ka: {distribution: lognormal, median: 1.2, log_sd: 0.3}
  CL: {distribution: lognormal, median: 5, log_sd: 0.3}
  V1: {distribution: lognormal, median: 30, log_sd: 0.3}
  Q: {distribution: lognormal, median: 8, log_sd: 0.3}
  V2: {distribution: lognormal, median: 60, log_sd: 0.3}
states:
  gut: {initial: 100, drift: -ka*gut}
  c: {initial: 0, drift: ka*gut - (CL+Q)/V1*c + Q/V2*p}
  p: {initial: 0, drift: Q/V1*c - Q/V2*p}
sensors:
  plasma: {observes: c/V1, noise: {sd: 0.02, relative_sd: 0.12}}
budget: 8
objective: {kind: information, of: [CL]}
