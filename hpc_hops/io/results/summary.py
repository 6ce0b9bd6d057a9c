"""The verdict on a result in words, for the command line and for notebooks."""

from __future__ import annotations

from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.fitted import Fitted
from hpc_hops.model.budget import source_label
from hpc_hops.model.job import Job
from hpc_hops.model.methods import EXCITONS
from hpc_hops.model.signals import FLUORESCENCE, SIGNALS
from hpc_hops.wording import counted, listed


def headline(job: Job) -> str:
    """Say what a run is about to compute."""
    signals = listed([SIGNALS[name].title for name in job.spectrum.signals], "and")
    sites = counted(job.aggregate.sites, "site")
    return f"{job.source}: {signals} of {sites} at {len(job.spectrum.frequencies):,} frequencies"


def summary(result: ResultData) -> list[str]:
    """The status and the cost, how the spectra were computed, their errors, and what any fit has found."""
    cost = [f"{result.rows:,} rows"] if result.rows else []
    groups = f" in {result.groups} groups" if result.groups > 1 else ""
    cost.append(f"{result.method} on {counted(result.ranks, 'rank')}{groups}")
    if "total" in result.timings:
        cost.append(f"{result.timings['total']:.1f} s")
    remarks = _approximations(result.job, result.counts)
    if result.method == EXCITONS:
        remarks = {"theory": "Redfield theory, whose error is not estimated"} | remarks
    if emission := result.emission:
        cost[0] += " for the absorption" if result.rows else ""
        remarks = {label: text + ("" if label == "theory" else " in absorption") for label, text in remarks.items()}
        words = [f"dipole strength {emission.dipole_strength:.4g} {FLUORESCENCE.weight_unit(result.job.units)}"]
        words += [f"{emission.rows:,} rows"] if emission.rows else []
        words += [f"{label} {text}" for label, text in _approximations(result.job, emission.counts).items()]
        remarks["emission"] = "; ".join(words)
    for name, estimate in (result.error_estimates | result.other_estimates).items():
        errors = result.error_parts.get(name, {})
        parts = [f"{source_label(source)} {error:.1e}" for source, error in errors.items() if error]
        label = name.removeprefix("emission/").replace("sites/", "site shares of ").replace("_", " ")
        remarks[label] = f"error below {estimate:.1e}" + (f" ({', '.join(parts)})" if parts else "")
    width = max(map(len, remarks), default=0)
    lines = [f"{result.status}: {', '.join(cost)}", *(f"  {label:<{width}} {text}" for label, text in remarks.items())]
    return lines if result.fit is None else lines + _fit_summary(result.fit)


def in_brief(result: ResultData) -> str:
    """The status, the largest error and the cost, in one line."""
    words = [result.status]
    if result.error_estimates:
        words.append(f"error below {max(result.error_estimates.values()):.1e}")
    if result.rows:
        words.append(f"{result.rows:,} rows")
    return ", ".join([*words, f"{result.timings['total']:.1f} s"])


def _approximations(job: Job, counts: dict[str, float]) -> dict[str, str]:
    """How the disorder was averaged and how far c(t) was followed, where that applies, under a label for each."""
    remarks = {}
    levels = [(counts[f"samples_{n}"], counts[f"rows_{n}"]) for n in range(len(counts)) if f"rows_{n}" in counts]
    if levels:
        each = [f"{n:,.0f} samples " + (f"on {rows:,.0f} rows" if rows else "of Redfield theory") for n, rows in levels]
        corrections = f", with corrections from {listed(each[1:], 'and')}" if each[1:] else ""
        remarks["disorder"] = f"averaged over {each[0]}{corrections}"
    elif job.disorder is not None and "samples" in counts:
        remarks["disorder"] = f"averaged over {counts['samples']:,.0f} samples"
    elif job.disorder is not None:
        remarks["disorder"] = "averaged as " + ("an exponent of the bath" if job.aggregate.sites > 1 else "a Gaussian")
    if "window" in counts:
        remarks["dynamics"] = f"followed for {job.units.duration(counts['window'] * job.units.femtosecond)}"
    return remarks


def parameter_table(fit: Fitted) -> list[list[str]]:
    """Rows with each parameter's start, its fitted value, and its values at minima that fit about as well."""
    table = [["parameter", "start", "fitted", *(f"χ² = {value:.5g}" for value in fit.minima_chi_squared[: fit.rivals])]]
    for (name, value), start, others in zip(fit.lines(), fit.start, fit.minima[: fit.rivals].T, strict=True):
        table.append([name, f"{start:.6g}", value, *(f"{other:.6g}" for other in others)])
    return table


def _fit_summary(fit: Fitted) -> list[str]:
    lines = [f"fit: {fit.verdict}"]
    for each in fit.spectra:
        lines.append(
            f"  {each.source}: off by {100 * each.error:.3g} %, with a scale of {each.scale:.4g} "
            f"and a noise of {each.noise:.2g}"
        )
    table = parameter_table(fit)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines += ["  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
    if len(fit.minima) > fit.rivals:
        lines.append(f"  The next best minimum that was found has χ² = {fit.minima_chi_squared[fit.rivals]:.5g}.")
    return lines
