"""Reading specs and data files as people save them.

A data file passes through four steps.

1. text.py and codepages.py decode its bytes.
2. grid.py makes rows of cells from text (delimited.py) or a workbook (workbook.py).
3. columns.py finds the header and the data among titles, notes and totals.
4. One reader takes what it needs: arrays.py for `table`, series.py for `series`, observed.py for
   a fit, and sets.py for an ensemble. They share numerals.py, dates.py, times.py and labels.py.

One rule holds throughout. A file that could be read in two ways is refused, with the row and the
remedy, and whatever is skipped but could be data gives a warning.
"""
