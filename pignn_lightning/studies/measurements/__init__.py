"""What was measured in a real network, and what the model says that those sensors should have read.

The user's tables become one `record.Record`, which `calibrate`, `estimate` and `leaks` all start from. The steps are
those of the usual quality control of sensor data, and `assembly.py` runs them in this order:

1. `tags.py` reads what each tag means. `quantities.py` lists the kinds of reading and of known input.
2. `channels.py` turns each column of a log into a series in SI units.
3. `row_times.py` decides whether rows are times or samples.
4. `plausibility.py` refuses readings that are plainly in another unit.
5. `alignment.py` puts loggers with different clocks on common rows.
6. `cleaning.py` runs the gross range test, the flat line test (`flat_lines.py`) and the spike test (`spikes.py`).

`frames.py` is the way in from Python, and `settings.py` holds the thresholds. Once there is a record, `inputs.py` and
`operation.py` give the solver's inputs for each row, and `sensing.py` is the measurement model.

To add a kind of sensor, name it in `quantities.READINGS` and `record.Quantity`, give its unit in
`formats/tables/units.py`, and say in `sensing.py` how it is read from a state.
"""
