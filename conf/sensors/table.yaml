placement: table
path: null # sensors.path=FILE, a table like that of `pignn estimate --sensors`
