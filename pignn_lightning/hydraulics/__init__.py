"""Steady-state hydraulics, with no learning.

The method is the global gradient algorithm of Todini and Pilati (1988), as in EPANET: Newton's method on the heads and
flows together, with an active-set loop for the links that switch. `solver.py` is the entry point, and the steps are:

1. Check the inputs (`conditions.py`).
2. Give each link its law (`links.py`, `laws.py`). Emitters, leaks and demands that depend on pressure become virtual
   links, called outlets (`outlets.py`).
3. Linearise the laws, and solve the weighted Laplacian for the change in heads (`newton.py`, `linear.py`).
4. Revise each link's mode by EPANET's status rules (`status.py`), and repeat from step 3 until the residual is small
   (`problem.py`). A link is free if it follows its law, held if its flow is at a bound, and pinning if it is a valve
   that holds the head of a node.
5. Find the zones that are cut off (`supply.py`), and report the state (`state.py`).

Gradients come from the adjoint method (`gradients.py`), and `settings.py` has the tolerances and limits. The files of
steps 2 to 5 are plain PyTorch. On the CPU, their compiled twins in `kernels/` run instead (`kernel_solver.py`),
on as many threads as the work repays (`threads.py`). `one_sample.py` is a short cut for a call with one sample.

Inside this package, tensors are float64 with links or nodes on the first axis and samples on the last.
"""
