"""The verdict on a result in words, for the command line and for notebooks."""

from __future__ import annotations

from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.fitted import Fitted
from hpc_hops.model.job import Job
from hpc_hops.model.signals import FLUORESCENCE, SIGNALS
from hpc_hops.wording import listed


def headline(job: Job) -> str:
    """Say what a run is about to compute."""
    signals = listed([SIGNALS[name].title for name in job.spectrum.signals], "and")
    sites, frequencies = job.aggregate.sites, len(job.spectrum.frequencies)
    return f"{job.source}: {signals} of {sites:,} site{'s' if sites > 1 else ''} at {frequencies:,} frequencies"


def summary(result: ResultData) -> list[str]:
    ranks = f"{result.ranks} rank{'s' * (result.ranks > 1)}" + f" in {result.groups} groups" * (result.groups > 1)
    rows = f"{result.rows:,} rows, " * bool(result.rows)
    seconds = f", {result.timings['total']:.1f} s" if "total" in result.timings else ""
    lines = [f"{result.status}: {rows}{result.method} on {ranks}{seconds}"]
    emission, width = result.emission, max(10, *map(len, result.signals))
    if route := _route(result.job, result.counts):
        lines.append(f"  {'route':<{width}} {route}")
    if emission is not None:
        strength = f"dipole strength {emission.dipole_strength:.4g} {FLUORESCENCE.weight_unit(result.job.units)}"
        words = [strength, f"{emission.rows:,} rows" * bool(emission.rows), _route(result.job, emission.counts)]
        lines.append(f"  {'emission':<{width}} " + "; ".join(filter(None, words)))
    for name, estimate in result.error_estimates.items():
        parts = ", ".join(
            f"{source} {error:.1e}" for source, error in result.error_parts.get(name, {}).items() if error
        )
        lines.append(f"  {name:<{width}} error below {estimate:.1e}" + f" ({parts})" * bool(parts))
    if others := result.other_estimates:
        words = [f"{name.removeprefix('emission/').replace('_', ' ')} {error:.1e}" for name, error in others.items()]
        lines.append(f"  {'also':<{width}} " + ", ".join(words))
    return lines if result.fit is None else lines + _of_fit(result.fit)


def in_brief(result: ResultData) -> str:
    errors = result.error_estimates.values()
    words = [
        result.status,
        f"error below {max(errors):.1e}" if errors else "",
        f"{result.rows:,} rows" * bool(result.rows),
    ]
    return ", ".join(filter(None, [*words, f"{result.timings['total']:.1f} s"]))


def _route(job: Job, counts: dict[str, float]) -> str:
    """How disorder was averaged and how far c(t) was followed, if there was any choice."""
    words = []
    terms = [(counts[f"samples_{n}"], counts[f"rows_{n}"]) for n in range(len(counts)) if f"rows_{n}" in counts]
    if terms:
        each = (f"{samples:,.0f} on " + (f"{rows:,.0f} rows" if rows else "excitons") for samples, rows in terms)
        words.append("samples of the disorder: " + ", ".join(each))
    elif "samples" in counts:
        words.append(f"{counts['samples']:,.0f} samples of the disorder")
    elif job.disorder is not None:
        words.append("disorder as " + ("an exponent" if job.aggregate.sites > 1 else "a Gaussian"))
    if "window" in counts:
        words.append(f"a window of {job.units.duration(counts['window'] * job.units.femtosecond)}")
    return "; ".join(words)


def _of_fit(fit: Fitted) -> list[str]:
    lines = [f"fit: {fit.verdict}"]
    for each in fit.spectra:
        lines.append(
            f"  {each.source}: off by {100 * each.error:.3g} %, with a scale of {each.scale:.4g} "
            f"and a noise of {each.noise:.2g}"
        )
    table = [["parameter", "start", "fitted", *(f"χ² = {value:.5g}" for value in fit.minima_chi_squared[: fit.rivals])]]
    for (name, value), start, others in zip(fit.lines(), fit.start, fit.minima[: fit.rivals].T, strict=True):
        table.append([name, f"{start:.6g}", value, *(f"{other:.6g}" for other in others)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines += ["  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
    if len(fit.minima) > fit.rivals:
        lines.append(f"  The next best minimum that was found has χ² = {fit.minima_chi_squared[fit.rivals]:.5g}.")
    return lines
