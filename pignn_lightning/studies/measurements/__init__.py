"""What was measured in a real network, and what the model says that those sensors should have read.

The user's tables become one `record.Record`, which `calibrate`, `estimate` and `leaks` all start from. The steps are
those of the usual quality control of sensor data, and `assembly.py` runs them in this order:

1. `sources.py` reads the logs. `tags.py` says what each tag means, and `offsets.py` what `calibrate` found of it.
2. `channels.py` turns each column of a log into a series in SI units, and `registers.py` volumes into flows.
3. `row_times.py` decides whether rows are times or samples.
4. `plausibility.py` refuses readings that are plainly in another unit, by the states in `model_states.py`.
5. `alignment.py` puts loggers with different clocks on common rows.
6. `cleaning.py` runs the tests for gross range, flat lines (`flat_lines.py`), loggers that were off their hydrants
   (`disconnections.py`) and spikes (`spikes.py`).
7. `moments.py` moves the rows to the local clock, and `directions.py` gives a sign to flows that have none.

`frames.py` is the way in from Python, and `settings.py` holds the thresholds. Once there is a record, `inputs.py` and
`operation.py` give the solver's inputs for each row, and `sensing.py` is the measurement model.

To add a kind of sensor:

1. Name it in `quantities.READINGS`, `record.Quantity`, `frames.Tables` and `commands/measured_options.py`. A test
   holds these four to one another.
2. Give its dimension in `formats/tables/units.py`, and for a new dimension its `USUAL_UNITS` in `conversions.py`.
3. Give its value, its derivatives and its noise in `sensing.py`, and its floor for spikes in `spikes.py`.
4. Give the words for it in `reports/measured.py` and `reports/calibrate/charts.py`.
"""
