from sympy import Expr
from sympy.printing.printer import Printer

class LatexPrinter(Printer):
    def _print_Mul(self, expr: Expr) -> str: ...
