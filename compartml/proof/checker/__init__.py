"""Verifies certificates in exact arithmetic. It imports nothing of the search.

`theorems` is the way in: it derives from a certificate the theorem that it shows. Each module
that applies a theorem of analysis lists that theorem's hypotheses, and checks each of them.

    certificate                  the records that a certificate is made of
    constants, translation       from a spec to rational functions
    system, subspace, facts      the equations, and what is known so far about a solution
    local, absence               equilibria and their stability; that there is none
    region, rounding             invariant regions; inequalities with irrational constants
    steps                        the steps of a global proof: decay, sublinear, persistence,
                                 volterra, planar and compound
    statements                   the words of a theorem
"""
