from sympy import Mul
from sympy.printing.printer import Printer

class LatexPrinter(Printer):
    def _print_Mul(self, expr: Mul) -> str: ...
