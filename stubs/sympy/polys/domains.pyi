from sympy import Expr
from sympy.external.gmpy import MPQ

# The only domain in use is that of the rational numbers.
class Domain:
    zero: MPQ
    one: MPQ
    def __call__(self, numerator: MPQ | int, denominator: int = ...) -> MPQ: ...
    def convert(self, value: Expr | MPQ | int) -> MPQ: ...
    def to_sympy(self, value: MPQ) -> Expr: ...

QQ: Domain
