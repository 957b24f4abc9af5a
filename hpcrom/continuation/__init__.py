"""Continuation of any nonlinear system: branches, bifurcations, stability and discovery.

Branches are traced along the first parameter, on *slices* that hold the others fixed. Throughout,
lam is that parameter scaled to run from 0 to 1, and J is the Jacobian dF/du.

The code is of two sorts. A *task* runs on one group of ranks, solves equations, and stores one
result. A *plan* is a coroutine that every rank runs alike: it solves nothing, and decides from
stored results which tasks come next. `compute.compute_diagram` is the outermost plan.
"""
