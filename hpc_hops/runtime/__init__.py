"""What surrounds a computation on any number of MPI ranks: start-up, groups, scheduling, memory, time and storage.

Nothing here knows any physics. No module imports MPI or PETSc at its top, so all can be imported before `start`.
"""
