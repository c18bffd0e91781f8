site_name: oedengine
site_description: When to measure, and with which sensor.
strict: true
use_directory_urls: false  # so that site/ can be read straight from the disk
theme:
  name: readthedocs
  highlightjs: false  # it would load from another host
extra_css: [manual.css]
markdown_extensions: [admonition, tables, {toc: {permalink: true}}]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How to:
      - Use the dashboard: how-to/dashboard.md
      - Plan blood samples: how-to/blood-sampling.md
      - Plan a week of doses: how-to/weekly-doses.md
      - Tell two models apart: how-to/epidemic.md
      - Design a population study: how-to/population.md
      - From a pilot to a verified plan: how-to/pilot.md
      - Choose a reactor's feed: how-to/feed.md
      - Track a noisy system: how-to/tracking.md
      - Use your own simulator: how-to/simulator.md
      - Import a model: how-to/import.md
      - Re-plan from data: how-to/replanning.md
      - Place sensors in space: how-to/space.md
      - Deploy the service: how-to/deployment.md
  - Reference:
      - Problem format: reference/format.md
      - Noise: reference/noise.md
      - Quantities: reference/quantities.md
      - Rival models: reference/rivals.md
      - Whole studies: reference/studies.md
      - Fitting and verifying: reference/fitting.md
      - Files: reference/files.md
      - SBML and PEtab: reference/import.md
      - Results: reference/results.md
      - Python: reference/python.md
      - Command line: reference/command-line.md
      - HTTP: reference/http.md
      - Settings: reference/settings.md
      - Glossary: reference/glossary.md
  - Methods:
      - Choosing a method: methods/index.md
      - Kalman: methods/kalman.md
      - Linearised: methods/linearised.md
      - Ensemble: methods/ensemble.md
      - Zakai: methods/zakai.md
      - Particle: methods/particle.md
      - Solving the equations: methods/solver.md
      - Optimisers: methods/optimisers.md
      - Plans: methods/plans.md
      - Designing studies: methods/studies.md
      - Estimation: methods/estimation.md
      - The audit: methods/audit.md
      - The paper: methods/corrections.md
  - Internals:
      - Architecture: architecture.md
      - The service: service.md
      - Performance: performance.md
