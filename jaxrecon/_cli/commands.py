"""The commands and their options. Each imports its job only when it runs, so `--help` is instant."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from .. import __version__

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

Input = Annotated[Path, Argument(metavar="IN", help="A .npz, CSV, TSV, Touchstone, .mat or HDF5 file.")]
Edges = Annotated[str | None, Option(metavar="0.3,0.7|none", help="The jumps and kinks. By default found.")]
Domain = Annotated[tuple[float, float], Option(metavar="A B", help="The interval on which the signal lives.")]
Points = Annotated[
    int | None, Option(metavar="P", help="The midpoints of P equal cells. By default 2N, or 1000.")
]
Real = Annotated[bool, Option("--real", help="The signal is real, so half of the spectrum is enough.")]
Joint = Annotated[bool, Option("--joint", help="All signals in the file share their edges.")]
MaxEdges = Annotated[int | None, Option(metavar="E", help="The most edges to look for. By default 16.")]
Noise = Annotated[float | None, Option(metavar="RMS", help="The noise of a sample. By default estimated.")]
Plot = Annotated[Path | None, Option(metavar="OUT.png", help="Draw a picture.")]
Frequencies = Annotated[str, Option(metavar="NAME", help="The array or column of the frequencies.")]
Samples = Annotated[
    str | None, Option(metavar="NAME|REAL,IMAG", help="That of the samples, or of their two parts.")
]
Weights = Annotated[
    str | None, Option(metavar="NAME", help="That of the inverse variances; 0 drops a sample.")
]
Axis = Annotated[
    int | None, Option(metavar="0|-1", help="The axis of the samples that runs over frequencies.")
]
Units = Annotated[Literal["cycles", "radians"], Option(help="Of the frequencies, per unit of x.")]
Sign = Annotated[int, Option(metavar="-1|+1", help="Of the exponent in the file's Fourier transform.")]
Magnitude = Annotated[
    Literal["linear", "db"] | None, Option(help="The samples are polar, with such magnitudes.")
]
Phase = Annotated[
    Literal["degrees", "radians"] | None, Option(help="The samples are polar, with such phases.")
]
Precision = Annotated[
    Literal["float64", "float32"],
    Option(help="Of the work and the result. Most GPUs are far faster in float32."),
]
Trajectory = Annotated[
    Path | None, Option(metavar="FILE", help="The frequencies, for BART's samples or plain arrays.")
]
Fov = Annotated[
    str | None, Option(metavar="A[,B[,C]]", help="The field of view of plain arrays. By default 1.")
]
_METHODS = "auto, hybrid, published, filter, frame, polynomial, or a JSON file from `tune`."


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxrecon {__version__}")
        raise typer.Exit


@app.callback()
def jaxrecon(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Recover a signal or an image from non-uniform Fourier samples, with no ringing."""


@app.command()
def reconstruct(
    path: Input,
    output: Annotated[Path, Option("--output", "-o", metavar="OUT", help="A .npz, .csv, .mat or .h5 file.")],
    edges: Edges = None,
    domain: Domain = (0.0, 1.0),
    points: Points = None,
    real: Real = False,
    method: Annotated[str, Option(metavar="NAME|FILE", help=_METHODS)] = "auto",
    plot: Plot = None,
    joint: Joint = False,
    max_edges: MaxEdges = None,
    noise: Noise = None,
    frequencies: Frequencies = "frequencies",
    samples: Samples = None,
    weights: Weights = None,
    axis: Axis = None,
    units: Units = "cycles",
    sign: Sign = -1,
    magnitude: Magnitude = None,
    phase: Phase = None,
    precision: Precision = "float64",
    error_bars: Annotated[
        bool, Option("--error-bars", help="Also write the standard deviations of the values and the edges.")
    ] = False,
) -> int:
    """Reconstruct each signal in a file, and write x, values and edges."""
    from . import setup

    source = setup.Source(
        path, domain, real, frequencies, samples, weights, axis, units, sign, magnitude, phase, precision
    )
    setup.start([path, Path(method)], output=output, plot=plot, points=points)
    from . import reconstruction

    search = reconstruction.Search(setup.parse_edges(edges), joint, max_edges)
    return reconstruction.run(
        source, output, search, points, setup.choose_method(method, noise, max_edges), plot, error_bars
    )


@app.command()
def image(
    path: Annotated[
        Path, Argument(metavar="IN", help="ISMRMRD, fastMRI, BART, NIfTI, .npz, .npy, .mat or HDF5.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT", help="A .npz, .mat, .h5, .cfl, .nii or .nii.gz file.")
    ],
    trajectory: Trajectory = None,
    sensitivities: Annotated[
        Path | None, Option(metavar="FILE", help="The coils' maps, to make one image.")
    ] = None,
    size: Annotated[
        str | None,
        Option(
            metavar="N[,N[,N]]",
            help="Pixels over the recon space. By default twice its matrix; for NIfTI, its own.",
        ),
    ] = None,
    plot: Plot = None,
    method: Annotated[
        str, Option(metavar="NAME|FILE", help="auto, edge-adaptive, frame, or a JSON file.")
    ] = "auto",
    denoise: Annotated[
        float | None,
        Option(
            metavar="0..1", help="0, the default, keeps all that was measured; 1 aims at the least error."
        ),
    ] = None,
    noise: Noise = None,
    real: Annotated[
        bool, Option("--real", help="The image is real, so half of the spectrum is enough.")
    ] = False,
    trajectory_units: Annotated[
        Literal["fov", "recon-fov", "pixel", "radians", "per-metre", "radians-per-metre"] | None,
        Option(help="Of an ISMRMRD trajectory. By default the one that fits the header."),
    ] = None,
    samples: Annotated[str | None, Option(metavar="NAME", help="The array of the samples.")] = None,
    frequencies: Annotated[str | None, Option(metavar="NAME", help="That of the frequencies.")] = None,
    fov: Fov = None,
    slice_axis: Annotated[
        int | None,
        Option(metavar="0|1|2", help="Of a NIfTI image. By default the one that its header names."),
    ] = None,
    dataset: Annotated[
        str | None, Option(metavar="NAME", help="One of an ISMRMRD file's measurements. By default the last.")
    ] = None,
    stack: Annotated[
        int | None,
        Option(metavar="N", help="One of its stacks of slices, or slabs, from 1. NIfTI holds one."),
    ] = None,
    volume: Annotated[
        bool, Option("--volume", help="Take a 3D scan or NIfTI image as one volume, not slice by slice.")
    ] = False,
    guide: Annotated[
        Path | None, Option(metavar="FILE", help="A sharper NIfTI image of the same object, or its labels.")
    ] = None,
) -> int:
    """Reconstruct each image in a scanner's file, or take the ringing out of a NIfTI image."""
    import numpy as np

    from .. import files
    from ..files._guide import GuideFile
    from ..files._images import check_image_name
    from . import setup

    check_image_name(output)
    pixels = None if size is None else setup.parse_sides("--size", size, int)
    options: dict[str, Any] = {
        "trajectory": trajectory,
        "trajectory_units": trajectory_units,
        "samples": samples,
        "frequencies": frequencies,
        "slice_axis": slice_axis,
        "dataset": dataset,
        "stack": stack,
        "volume": volume,
    }
    options["fov"] = None if fov is None else setup.parse_sides("--fov", fov, float)
    setup.start(
        [file for file in (path, trajectory, sensitivities, guide, Path(method)) if file],
        output=output,
        plot=plot,
    )
    # A bad file is refused before the library loads. Bad numbers are for the status to report.
    with np.errstate(all="ignore"), files.open_scan(path, **options) as scan:
        maps = None if sensitivities is None else files.read_sensitivities(sensitivities, scan)
        sharper = None if guide is None else GuideFile(guide, scan)
        from . import images

        chosen = setup.choose_method(method, noise, denoise=denoise)
        return images.run(scan, path, output, maps, sharper, pixels, chosen, real, plot)


@app.command()
def edges(
    path: Annotated[Path, Argument(metavar="IN", help="A file of signals, or a 2D scan as for `image`.")],
    domain: Domain = (0.0, 1.0),
    real: Real = False,
    guess: Annotated[
        str | None, Option(metavar="0.3,0.7", help="Rough edges of a signal, to refine.")
    ] = None,
    plot: Plot = None,
    joint: Joint = False,
    max_edges: MaxEdges = None,
    frequencies: Frequencies = "frequencies",
    samples: Samples = None,
    weights: Weights = None,
    axis: Axis = None,
    units: Units = "cycles",
    sign: Sign = -1,
    magnitude: Magnitude = None,
    phase: Phase = None,
    precision: Precision = "float64",
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="OUT", help="A scan's outlines: .csv, .npz, .mat or .h5."),
    ] = None,
    band: Annotated[
        float | None,
        Option(metavar="K", help="Of a scan, take only the cycles per field of view below this."),
    ] = None,
    number: Annotated[
        int | None, Option("--image", metavar="N", help="One of a scan's images, from 0. By default all.")
    ] = None,
    trajectory: Trajectory = None,
    fov: Fov = None,
) -> int:
    """Print the jumps and kinks of each signal, or the areas and centres of a scan's outlines."""
    import numpy as np

    from .. import files
    from ..files._results import check_output
    from ..files._scans import holds_images
    from . import setup

    if trajectory is not None or holds_images(path, frequencies):
        given = {"guess": guess, "max-edges": max_edges, "weights": weights, "axis": axis}
        given |= {"magnitude": magnitude, "phase": phase, "joint": joint or None}
        changed = {"domain": domain != (0, 1), "units": units != "cycles", "sign": sign != -1}
        changed |= {"precision": precision != "float64"}
        setup.refuse("a scan", given | {name: True for name, differs in changed.items() if differs})
        setup.start([file for file in (path, trajectory) if file], output=output, plot=plot)
        if output is not None:
            check_output(output, ())
        options: dict[str, Any] = {"trajectory": trajectory, "samples": samples}
        options["frequencies"] = None if frequencies == "frequencies" else frequencies
        options["fov"] = None if fov is None else setup.parse_sides("--fov", fov, float)
        with np.errstate(all="ignore"), files.open_scan(path, **options) as scan:
            from . import outlines

            return outlines.run(scan, path, output, number, band, real, plot)
    setup.refuse("signals", {"output": output, "band": band, "image": number, "fov": fov})
    source = setup.Source(
        path, domain, real, frequencies, samples, weights, axis, units, sign, magnitude, phase, precision
    )
    setup.start([path], plot=plot)
    from . import jobs

    return jobs.edges(source, setup.parse_edges(guess), joint, max_edges, plot)


@app.command()
def tune(
    path: Input,
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.json", help="For `reconstruct --method`.")],
    edges: Edges = None,
    domain: Domain = (0.0, 1.0),
    real: Real = False,
    method: Annotated[
        str, Option(metavar="NAME|FILE", help="The start: hybrid, published, filter or a file.")
    ] = "hybrid",
    targets: Annotated[
        str | None,
        Option(
            metavar="NAME|none",
            help="The array of true values, at the array x. By default `targets`, if there is one.",
        ),
    ] = None,
    free: Annotated[
        str | None, Option(metavar="delta,alpha,...", help="The settings to tune. By default all.")
    ] = None,
    steps: Annotated[int, Option(max=10**6, help="Of each descent.")] = 100,
    starts: Annotated[int, Option(max=1000, help="The number of descents.")] = 4,
    noise: Noise = None,
    plot: Annotated[
        Path | None, Option(metavar="OUT.png", help="The plot of the loss. By default beside OUT.json.")
    ] = None,
    frequencies: Frequencies = "frequencies",
    samples: Samples = None,
    weights: Weights = None,
    axis: Axis = None,
    units: Units = "cycles",
    sign: Sign = -1,
    magnitude: Magnitude = None,
    phase: Phase = None,
    precision: Precision = "float64",
) -> None:
    """Tune a method on the signals in a file, with or without their true values."""
    from . import setup

    source = setup.Source(
        path, domain, real, frequencies, samples, weights, axis, units, sign, magnitude, phase, precision
    )
    plot = plot or output.parent / f"{output.stem}.png"
    setup.start([path, Path(method)], output=output, plot=plot)
    from . import jobs

    options = {
        "edges": setup.parse_edges(edges),
        "free": free and free.replace(" ", "").split(","),
        "noise": noise,
    }
    jobs.tune(
        source, setup.choose_method(method), targets, output, plot, steps=steps, starts=starts, **options
    )


@app.command()
def demo(plot: Annotated[Path, Option(metavar="OUT.png", help="Where to draw.")] = Path("demo.png")) -> None:
    """Reconstruct the paper's second example and an image, print the errors and draw them."""
    from . import setup

    setup.start([], plot=plot)
    from . import jobs

    jobs.demo(plot)
