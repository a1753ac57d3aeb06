name: file
path: null # network.path=FILE.inp
encoding: null # the code page, if the file is not Unicode
