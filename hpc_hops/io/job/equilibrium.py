"""What a job may not combine with emission."""

from __future__ import annotations

from hpc_hops.bath.balance import imbalance
from hpc_hops.bath.channels import channels_of, given_among
from hpc_hops.errors import InputError
from hpc_hops.model.job import Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.signals import SIGNALS

BALANCED = 1e-4  # Given exponentials may miss detailed balance by this share, as they do when printed to five digits.


def require_equilibrium(job: Job) -> None:
    """Refuse what holds only at real times, or has no state of equilibrium."""
    name = next((name for name in job.spectrum.signals if SIGNALS[name].emits), None)
    if name is None:
        return
    bath, exact = job.bath, job.solver.method != EXCITONS
    real_times = "Padé's expansion holds only at real times, and emission needs complex ones. Leave that key out."
    conflicts = [
        (exact and bath.pade_terms is not None, "bath.pade_terms", real_times),
        (exact and bath.fit == "spectral-density", 'bath.fit = "spectral-density"', real_times),
        (
            exact and job.hierarchy.terminator,
            "hierarchy.terminator",
            "it rests on rows that decay, and in the cooling they turn or grow. Leave that key out.",
        ),
        (
            job.disorder is not None and job.disorder.method == "exponent",
            'disorder.method = "exponent"',
            "the disorder would then come to equilibrium with the excitation, while each complex keeps its own. "
            "Leave that key out, and emission is sampled.",
        ),
    ]
    for found, key, reason in conflicts:
        if found:
            raise InputError(
                f'{job.source}: spectrum.signals has "{name}", which cannot be combined with {key}: {reason}'
            )
    channels = channels_of(job)
    given = [*channels.given, given_among(channels.common)]
    for exponents in dict.fromkeys(given):
        if not imbalance(exponents, bath.temperature) <= BALANCED:
            rule = (
                "each p at [Ω, γ] with Ω ≤ 0 needs the partner conj(p exp((Ω + iγ)/T)) at [−Ω, γ]"
                if bath.temperature
                else "at T = 0 every Ω must be negative"
            )
            owner = "the common bath" if exponents is given[-1] else channels.name(given.index(exponents))
            raise InputError(
                f'{job.source}: spectrum.signals has "{name}", but the bath.exponentials of '
                f"{owner} are not in detailed balance at bath.temperature, so they have no "
                f"equilibrium: {rule}. Give their spectral density instead, or complete them."
            )
