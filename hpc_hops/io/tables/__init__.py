"""Tables of numbers from users' files, with their labels, their units and a record of what was skipped.

`reader.read_table` recognises the format. For delimited text and the sheets of a workbook, `dialect` then finds the
delimiter and the decimal mark, `cells` splits the lines, `body` finds the rows of data, `margins` finds their heading,
and `delimited` chooses the columns of numbers. No unit is converted in these steps: `stated_units` parses the units in
headings and titles, and `scales` decides which hold.
"""
