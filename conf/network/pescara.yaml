# Bragalli, D'Ambrosio, Lee, Lodi and Toth, "Water network design by MINLP" (2008)
name: pescara
url: https://raw.githubusercontent.com/WaterFutures/WaterBenchmarkHub/520f0988fd5c8e0a09b454b2b3aa217964f495d2/docs/static/benchmarks/network-pescara/PES.inp
sha256: 3908c7b6304b1399eb53bb98960e7d522fef21062c24ff6406d21d68aa7541f5
demand_divisor: 3.6 # the paper reads the file's L/s as m³/h
