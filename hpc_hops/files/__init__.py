"""Users' tables, workbooks, structures and instrument files to arrays, each with its unit and labels."""
