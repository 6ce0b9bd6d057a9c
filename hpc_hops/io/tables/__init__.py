"""Tables of numbers from users' files, with their labels, their units and a record of what was skipped.

`reader.read_table` recognises the format. Delimited text and the sheets of a workbook then go through these steps:

1. `dialect` finds the delimiter and the decimal mark.
2. `cells` splits the lines and converts the numbers.
3. `body` finds the rows of data among the titles and footers.
4. `grid` arranges them in columns and finds the heading.
5. `delimited` chooses the columns of numbers, and refuses damaged cells.
6. `skipped` reports the other lines, with a warning for any that could be a damaged row.

No unit is converted in these steps. `stated` parses the units in headings and titles, and `scales` decides which hold.
"""
