"""The periodic box of a simulation, and the images of atoms and pigments in it that belong together.

A box is a 3 × 3 array whose rows are its edges, in Å. An image is a whole number of steps along each edge.
"""

from __future__ import annotations

import itertools

import numpy as np

from hpc_hops.arrays import Reals

THINNEST = 10.0  # Å between opposite faces. A thinner box is a placeholder, such as the 1 Å cell of cryo-EM entries.
TIE = 1.0  # Å by which an image must be nearer than the pigment itself, so that an even stack stays as it was written.
NEIGHBOURS = np.array(list(itertools.product((0.0, -1.0, 1.0), repeat=3)))


def as_box(edges: Reals) -> Reals | None:
    """The same lattice by its shortest edges, which puts every nearest image in a neighbouring box. None for no box."""
    faces = np.linalg.norm(np.cross(edges, np.roll(edges, 1, axis=0)), axis=1)
    if not np.isfinite(edges).all() or abs(np.linalg.det(edges)) <= THINNEST * faces.max():
        return None
    box, shortened = edges.copy(), True
    while shortened:
        shortened = False
        for edge in range(3):
            others = NEIGHBOURS[NEIGHBOURS[:, edge] == 0]
            trials = box[edge] + shifts(others, box)
            lengths = np.linalg.norm(trials, axis=1)
            if lengths.min() < lengths[0] - TIE:
                box[edge], shortened = trials[lengths.argmin()], True
    return box


def shifts(images: Reals, box: Reals) -> Reals:
    """Not a matrix product, whose last bits depend on the processor."""
    return np.asarray((images[..., None] * box).sum(axis=-2))


def nearest_images(vectors: Reals, box: Reals) -> Reals:
    """The image that makes each of these N × 3 vectors shortest."""
    images = -np.round(vectors @ np.linalg.inv(box))
    steps = NEIGHBOURS @ box
    gains = 2 * (vectors + images @ box) @ steps.T + np.sum(steps**2, axis=1)
    return np.asarray(images + NEIGHBOURS[gains.argmin(axis=1)])


def joining_images(centres: Reals, box: Reals) -> Reals:
    """The images that make these points one cluster around the first.

    Each is put beside its neighbour in the minimum spanning tree (Prim's algorithm), so that an aggregate may be longer
    than half the box.
    """
    images, gaps = np.zeros_like(centres), np.full(len(centres), np.inf)
    placed, rest = 0, np.arange(1, len(centres))
    while rest.size:
        vectors = centres[rest] - centres[placed]
        steps = nearest_images(vectors, box)
        direct, across = np.linalg.norm(vectors, axis=1), np.linalg.norm(vectors + steps @ box, axis=1) + TIE
        steps[direct <= across] = 0
        lengths = np.minimum(direct, across)
        nearer = lengths < gaps[rest]
        gaps[rest[nearer]], images[rest[nearer]] = lengths[nearer], images[placed] + steps[nearer]
        placed = int(rest[gaps[rest].argmin()])
        rest = rest[rest != placed]
    return images
