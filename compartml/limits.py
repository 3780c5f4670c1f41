"""Limits on a spec and a run, far above real use. Past one, compartml refuses at once.

They turn an input that would exhaust time or memory into an error with a remedy.
docs/limits.md lists them for users.
"""

# The text of a spec: short enough to parse in seconds.
SPEC_CHARACTERS = 2_000_000
STATEMENTS = 10_000
# The shape of one statement. Expressions are read and compiled by recursion, and Python limits
# its depth.
NESTING = 60
TERMS_IN_A_SUM = 5_000
FACTORS = 100
JOINED_CONDITIONS = 500
# The digits of a number, and the size of its exponent. A float ends near 1e308.
DIGITS = 300
# A named condition is written out wherever it is used, so a chain of them can double at each step.
TERMS_FROM_NAMED_CONDITIONS = 200_000
# Errors past this many mostly follow from the first ones.
ERRORS_SHOWN = 100

# What a spec declares. Each compartment has its own lines of generated code.
COMPARTMENTS = 2_000
# A chain of definitions is followed by recursion.
DEFINITION_DEPTH = 150
# Algebra writes every name out, and works with exact powers.
WRITTEN_OUT_TERMS = 200_000
DEGREE = 10_000
# Strata must fit in memory: an array of 50 million floats takes 400 MB.
LEVELS = 100_000
INDICES = 20
STATES = 2_000_000
ARRAY_ENTRIES = 50_000_000
ENTRIES_IN_ALL = 2 * ARRAY_ENTRIES

# Past these sizes, checking that a region is invariant would slow every command by seconds.
# The check is then left out, with a warning.
STATES_FOR_INVARIANCE = 300
TERMS_FOR_INVARIANCE = 20_000

# A data file is read whole into memory. A workbook is compressed, so its content is limited too.
DATA_FILE_BYTES = 100_000_000
WORKBOOK_UNPACKED_BYTES = 500_000_000
WORKBOOK_CELLS = 20_000_000
# Weeks of the year count as weeks since t = 0 only if the start is this near to 1 January.
NEW_YEAR_DAYS = 7

# The output of a run is held in memory.
OUTPUT_ROWS = 10_000_000
OUTPUT_VALUES = 200_000_000
# A fit solves the model many times for each estimate and each start.
ESTIMATES = 60
STARTS = 1_000
FORECAST_ROWS = 100_000

# SBML: function calls are written out, and nested XML is read by recursion.
SBML_NODES = 1_000_000
XML_NESTING = 200
# Values with a prior, counting each entry of an array. Each is checked and drawn by itself.
PRIORS = 5_000
