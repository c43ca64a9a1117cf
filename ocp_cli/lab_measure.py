"""The commands that read traces: `ocp info`, `spectrum`, `calibrate` and `analyse`."""

import math
from pathlib import Path
from typing import Annotated, Any

from ocp_cli import common
from ocp_cli.lab_options import (
    ProtocolOption,
    SeedOption,
    Source,
    Traces,
    check_outputs,
    csv_text,
    finish,
    option,
    read,
    reads_traces,
    shown,
)

_LISTED = 12
_VERDICTS = {True: "reached", False: "missed", None: "undecided: record more, or longer, traces"}


@reads_traces
def info(paths: Traces, as_json: common.JsonFlag = False, **reading: Any) -> None:
    """Show what the reader understands of a trace file."""
    with common.reported_errors(as_json):
        from ocp.units import readable

        trace = read(paths, reading)
        mean = trace.mean()
        data = {
            "format": trace.format,
            "channels": len(trace.channels),
            "channel_names": trace.channels,
            "channel": trace.name,
            "segments": trace.segments,
            "samples": trace.samples,
            "step_s": trace.step,
            "start_s": trace.start,
            "unit": trace.unit,
            "mean": mean,
            "notes": trace.notes,
        }
        more = ", …" if len(trace.channels) > _LISTED else ""
        rows = [
            ("format", trace.format),
            ("channels", f"{len(trace.channels)}: {', '.join(trace.channels[:_LISTED])}{more}"),
            ("segments", str(trace.segments)),
            ("samples", f"{trace.samples} a segment"),
            ("step", readable(trace.step, "s", 6)),
            ("start", readable(trace.start, "s", 6)),
            ("mean", f"{mean:.7g} {trace.unit}".rstrip() + f" in channel {trace.name}"),
        ]
        finish(data, common.table(rows), as_json)


@reads_traces
def spectrum(
    paths: Traces,
    near: Annotated[str, option('Roughly where the peak is, as in "62 kHz".', "FREQUENCY")],
    plot: Annotated[Path | None, option("Draw the fit in this PNG file.", "FILE")] = None,
    as_json: common.JsonFlag = False,
    **reading: Any,
) -> None:
    """Fit the trap frequency and the damping to a trace of the particle at rest."""
    with common.reported_errors(as_json):
        from ocp import InputError, atomic, lab, style, units

        hertz = units.rate(near, "--near") / (2 * math.pi)
        if plot is not None:
            if plot.suffix.lower() != ".png":
                raise InputError(f"--plot must name a .png file, got {plot}.")
            check_outputs([plot], paths)
        fit = lab.fit_spectrum(read(paths, reading), hertz)
        if plot is not None:
            atomic.write(plot, style.png(lab.plot(fit)))
        cycles = units.readable(fit.damping.value / (2 * math.pi), "Hz", 3)
        rows = [
            ("frequency", shown(fit.frequency, "Hz")),
            ("damping γ/m", f"{shown(fit.damping, '1/s', prefix=False)} (2π × {cycles})"),
        ]
        for label, found in (("other peaks", fit.other_peaks), ("lines left out", fit.lines)):
            if found:
                rows.append((label, ", ".join(units.readable(f, "Hz") for f in found[:_LISTED])))
        lines = [*common.table(rows), "", "# For a problem file:", *fit.problem_lines()]
        finish(fit.as_dict(), lines, as_json)


@reads_traces
def calibrate(
    paths: Traces,
    result: Annotated[
        Path | None,
        option("A result folder or problem file, for the next three.", "DIR", "--result"),
    ] = None,
    ratio: Annotated[float | None, option("Final over initial stiffness.", "NUMBER")] = None,
    mass: Annotated[str | None, option("For a gain per metre.", "MASS")] = None,
    temperature: Annotated[str | None, option("For a gain per metre.", "TEMPERATURE")] = None,
    response_time: Annotated[str | None, option("The modulator's lag.", "TIME")] = None,
    out: Annotated[
        Path | None, option("Save it as JSON, with a plot of the same name.", "FILE")
    ] = None,
    seed: SeedOption = 0,
    as_json: common.JsonFlag = False,
    **reading: Any,
) -> None:
    """Fit the gain, noise, frequency, damping and trigger offset to repeated traces of a STEP."""
    with common.reported_errors(as_json):
        import ocp
        from ocp import atomic, lab, style, units
        from ocp.lab.drive import clock_rate

        known: dict[str, Any] = {}
        if result is not None:
            source = Source.load(result)
            problem, laboratory = source.problem, source.laboratory
            ratio = float(problem.k_f / problem.k_i) if ratio is None else ratio
            if laboratory is not None:
                known = {"mass": laboratory.mass, "temperature": laboratory.temperature}
            if isinstance(problem.system, ocp.LaggedTrap):
                known["response_time"] = problem.system.response_time / clock_rate(laboratory)
        if ratio is None:
            raise ocp.InputError("Give the STEP's stiffness --ratio, or a --result that has it.")
        given = ("mass", mass, "kg"), ("temperature", temperature, "K")
        for name, text, unit in (*given, ("response_time", response_time, "s")):
            if text is not None:
                known[name] = units.quantity(text, unit, f"--{name.replace('_', '-')}")
        if out is not None:
            if out.suffix.lower() != ".json":
                raise ocp.InputError(f"--out must name a .json file, got {out}.")
            check_outputs([out, out.with_suffix(".png")], [*paths, result])
        ocp.enable_cache()
        found = lab.calibrate(read(paths, reading), ratio, seed=seed, **known)

        unit, gain = found.unit or "units", found.gain
        rows = [
            ("gain", shown(gain, f"{unit}/m") if gain else "needs --mass and --temperature"),
            ("noise", shown(found.noise, unit)),
            ("initial frequency", shown(found.frequency, "Hz")),
            ("damping γ/m", shown(found.damping, "1/s", prefix=False)),
            ("trigger offset", shown(found.offset, "s")),
            ("residual", f"{found.misfit:.2f} standard errors"),
        ]
        if out is not None:
            figure, text = style.png(lab.plot(found)), atomic.json_text(found.as_dict())
            atomic.write_together({out.with_suffix(".png"): figure, out: text})
            rows.append(("saved", str(out)))
        finish(found.as_dict(), common.table(rows), as_json)


@reads_traces
def analyse(
    paths: Traces,
    calibration: Annotated[Path, option("From ocp calibrate.", "FILE")],
    result: Annotated[Path, option("The result folder, or a problem file.", "DIR")],
    protocol: ProtocolOption = "optimal",
    offset: Annotated[
        str | None, option("The protocol's start, if not the calibration's.", "TIME")
    ] = None,
    tolerance: Annotated[
        float, option("The relative miss that counts as reached. Default 0.05.", "NUMBER")
    ] = 0.05,
    out: Annotated[Path | None, option("Save analysis.json, .csv and .png here.", "DIR")] = None,
    seed: SeedOption = 0,
    as_json: common.JsonFlag = False,
    **reading: Any,
) -> None:
    """Measure the variance, the work and the final state from repeated traces of a protocol."""
    with common.reported_errors(as_json):
        import ocp
        from ocp import atomic, lab, style, units
        from ocp.lab.calibration import FORMAT_VERSION
        from ocp.lab.drive import clock_rate

        source, scales = Source.load(result), lab.Calibration.load(calibration)
        files = [out / f"analysis.{suffix}" for suffix in ("png", "csv", "json")] if out else []
        check_outputs(files, [*paths, calibration, Path(protocol)])
        ocp.enable_cache()
        run = lab.analyse(
            read(paths, reading),
            scales,
            source.problem,
            source.protocol(protocol),
            source.laboratory,
            offset=None if offset is None else units.quantity(offset, "s", "--offset"),
            tolerance=tolerance,
            seed=seed,
        )
        data, work = {"format_version": FORMAT_VERSION, **run.as_dict()}, run.work
        rows = [
            ("traces", str(run.count)),
            ("work", f"{shown(work, 'kT', prefix=False)} (95%: {work.low:.4f} to {work.high:.4f})"),
            ("of which jumps", f"{run.jump_works.value.sum():.4f} kT in {len(run.jump_times)}"),
            ("predicted work", f"{run.predicted_work:.4f} kT"),
            ("agreement", f"p = {run.agreement:.3f} for the variance against the prediction"),
        ]
        if run.final_miss is not None:
            for name, *miss in zip(("⟨x²⟩", "⟨xv⟩", "⟨v²⟩"), *run.final_miss, strict=True):
                rows.append((f"final miss in {name}", shown(lab.Estimate(*miss), "", prefix=False)))
        rows.append((f"target within {100 * tolerance:g}%", _VERDICTS[run.reached]))
        if out is not None:
            k = run.stiffness(run.times * clock_rate(source.laboratory))
            columns = {"time_s": run.times, "stiffness_ratio": k / run.problem.k_i}
            for name, found, predicted in (
                ("variance", run.variance, run.predicted_variance),
                ("work", run.cumulative_work, run.predicted_cumulative_work),
            ):
                columns |= {name: found.value, f"{name}_low": found.low, f"{name}_high": found.high}
                columns[f"{name}_predicted"] = predicted
            contents = style.png(lab.plot(run)), csv_text(columns), atomic.json_text(data)
            atomic.write_together(dict(zip(files, contents, strict=True)))
            rows.append(("saved", str(out)))
        finish(data, common.table(rows), as_json)
