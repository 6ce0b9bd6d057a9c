"""Line lists, comparisons and exports of results. Nothing here needs PETSc or MPI."""
