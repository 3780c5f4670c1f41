"""These have moved to compartml.symbolic."""

from compartml.symbolic.elimination import Undecidable
from compartml.symbolic.factoring import factors_of
from compartml.symbolic.polynomials import unknowns_in, value_and_size

__all__ = ["Undecidable", "factors_of", "unknowns_in", "value_and_size"]
