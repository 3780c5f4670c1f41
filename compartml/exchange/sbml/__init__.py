"""SBML in both directions. Only reading needs libsbml."""
