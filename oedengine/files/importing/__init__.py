"""From SBML models and PEtab problems to ordinary problems."""
