# A fixed suite, so it has no settings. docs/research/benchmark.md lists its networks, shifts and values of K.
name: forward
