# Bragalli, D'Ambrosio, Lee, Lodi and Toth, "Water network design by MINLP" (2008)
name: modena
url: https://raw.githubusercontent.com/WaterFutures/WaterBenchmarkHub/520f0988fd5c8e0a09b454b2b3aa217964f495d2/docs/static/benchmarks/network-modena/modena.inp
sha256: 65ad9991753c9280a5871aa247ed178be18713f93136ed88f929330feeb3ab32
