"""Every page that the package writes.

A command's page is a `Report` (content.py): a verdict, a map, tables and charts. The folder with the command's name
fills it, and page.py draws it. To add a section, add a `Table`, a `Chart` or a `Colouring` where that folder builds its
`Report`, which is in report.py; the page, the search and the selection then include it.

- calibrate/, estimate/, leaks/, predict/ and simulate/ fill the pages of those commands, and planning/ those of
  fireflow, criticality and design. training/ has the pages of training runs.
- context.py, frames.py, measured.py, outcomes.py, clock.py, colours.py, traces.py and intervals.py help to fill a page.
- page.py, map.py, tables.py and charts.py draw it, each with the script of its name. Bokeh draws the plots.
- drawing.py and picture.py draw pictures, with Matplotlib.

Nothing here imports from commands/.
"""
