"""SBML in both directions, through a `Draft`: a model with no strata.

    export    Definition -> flatten.py -> Draft -> triggers.py -> writer.py -> XML
    import    XML -> document.py -> importer.py -> Draft -> spec_text.py -> a spec

The two languages use one word for different things. An SBML species is a compartment here, and
an SBML compartment is the volume that holds species. A reaction is a flow, an assignment rule a
let, and a rate rule an equation.

Only reading needs libsbml.
"""
