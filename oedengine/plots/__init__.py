"""`python -m oedengine.plots.paper` draws the paper's figures. A result's own are in `oedengine.reports`."""
