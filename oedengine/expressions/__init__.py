"""Users' formulas: parsed by a whitelist into a graph that can be evaluated and differentiated."""
