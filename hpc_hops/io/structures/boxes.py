"""The periodic box of a simulation, and the minimum-image convention for a box of any shape.

A box is a 3 × 3 array whose rows are its edges, in Å. An image is a whole number of steps along each edge. gemmi's
nearest images are not used, since they are often not the nearest in a hexagonal or a dodecahedral box.
"""

from __future__ import annotations

import itertools

import numpy as np

from hpc_hops.arrays import Reals

MIN_THICKNESS = 10.0  # In Å. A thinner box is a placeholder, such as the 1 Å cell of cryo-EM entries.
MIN_GAIN = 1.0  # An image must be nearer by this many Å, so that an evenly spaced stack stays as it was written.
NEIGHBOURS = np.array(list(itertools.product((0.0, -1.0, 1.0), repeat=3)))


def reduced_box(edges: Reals) -> Reals | None:
    """Return the same lattice with its shortest edges, or None if these edges are no real box.

    In such a box, every nearest image lies in a neighbouring cell.
    """
    face_areas = np.linalg.norm(np.cross(edges, np.roll(edges, 1, axis=0)), axis=1)
    if not np.isfinite(edges).all() or abs(np.linalg.det(edges)) <= MIN_THICKNESS * face_areas.max():
        return None
    box = edges.copy()
    shortened = True
    while shortened:
        shortened = False
        for edge in range(3):
            others = NEIGHBOURS[NEIGHBOURS[:, edge] == 0]
            trials = box[edge] + shifts(others, box)
            lengths = np.linalg.norm(trials, axis=1)
            if lengths.min() < lengths[0] - MIN_GAIN:
                box[edge] = trials[lengths.argmin()]
                shortened = True
    return box


def shifts(images: Reals, box: Reals) -> Reals:
    """Return the vector to each image. A matrix product would make its last bits depend on the processor."""
    return np.asarray((images[..., None] * box).sum(axis=-2))


def nearest_images(vectors: Reals, box: Reals) -> Reals:
    """Return the image that makes each of these N × 3 vectors shortest."""
    images = -np.round(vectors @ np.linalg.inv(box))
    steps = NEIGHBOURS @ box
    changes_of_square = 2 * (vectors + images @ box) @ steps.T + np.sum(steps**2, axis=1)
    return np.asarray(images + NEIGHBOURS[changes_of_square.argmin(axis=1)])


def joining_images(centres: Reals, box: Reals) -> Reals:
    """Return the images that join these points into one cluster around the first.

    Each is put beside its neighbour in the minimum spanning tree (Prim's algorithm), so that an aggregate may be longer
    than half the box.
    """
    images = np.zeros_like(centres)
    distances = np.full(len(centres), np.inf)  # From each point to the cluster so far.
    placed = 0
    rest = np.arange(1, len(centres))
    while rest.size:
        vectors = centres[rest] - centres[placed]
        steps = nearest_images(vectors, box)
        direct = np.linalg.norm(vectors, axis=1)
        across = np.linalg.norm(vectors + steps @ box, axis=1) + MIN_GAIN
        steps[direct <= across] = 0
        lengths = np.minimum(direct, across)
        nearer = lengths < distances[rest]
        distances[rest[nearer]] = lengths[nearer]
        images[rest[nearer]] = images[placed] + steps[nearer]
        placed = int(rest[distances[rest].argmin()])
        rest = rest[rest != placed]
    return images
