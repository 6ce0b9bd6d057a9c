"""The excited aggregate in equilibrium with its baths, and its emission e(t) = μᵀexp(−βA/2) exp(−iAt) exp(−βA/2)μ / Z.

There are two methods, and `solver.state_task` chooses between them by the temperature of the baths.

- Above T = 0, propagation.py propagates the dipoles in imaginary time up to β/2, together with the trial vectors from
  which trace.py estimates Z. The job's ordinary solver then goes on from the propagated dipoles in real time.
- At T = 0, ground_state.py finds the lowest eigenvectors of A. Their entries give the spectrum outright (poles.py),
  and ground_weights.py weighs their rows. observables/emission.py also takes the baths of a very cold job at T = 0.

Both take their steps with stepper.py, and give a `State` (state.py) for each sample of the disorder. solver.py has the
solvers that use it. The other files serve derivatives alone, as solvers/thermal_adjoint.py explains.
"""
