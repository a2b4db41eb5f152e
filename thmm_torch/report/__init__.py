"""Words, plots and the HTML page.

`answers` gives the plain answers that open both `summary` and `page`, and `sections` lists the rest of the page, from
`figures`, `tables` and `prose`. All of them take their names and units from `words`.
"""
