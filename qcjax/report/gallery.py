"""The plots that apply to a result, each with a file name of our own and a caption."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from qcjax.inference import Result
from qcjax.report import plot
from qcjax.report.fitted import fit_of
from qcjax.report.plot.artefacts import moving_hadrons
from qcjax.report.plot.measured import best_theory, continuum_masses
from qcjax.report.plot.style import NothingToPlot, detached

_POINTS = (
    "Each level is drawn along its Lüscher curve over one standard error, with the hadrons and any "
    "other waves as fitted. Bands hold 68%. Thin lines, if any, are the model on each ensemble."
)
_CAPTIONS = {
    "p_cot_delta": f"The partial wave against the squared momentum. {_POINTS}",
    "phase_shift": "The phase shift, with its 68% band. A single channel has points as well.",
    "inelasticity": "The inelasticity, with its 68% band.",
    "poles": "Poles, in the units of their derived quantities, with regions of 68% and 95%.",
    "continuum": (
        "The scattering length against the squared spacing. A point is what one ensemble gives if "
        "the parameters of this quantity are its own, in a linearised refit."
    ),
    "spectrum": "Centre-of-mass energies by frame and irrep, beside the model and the free levels.",
    "shifts": "Each level less the nearest free level. Errors include those of the fitted hadrons.",
    "levels_L": "One irrep against the volume. Curves keep each ensemble's spacing and masses.",
    "levels_a": "One irrep against the squared spacing, less the nearest free levels.",
    "dispersion": "The departure from the continuum's dispersion relation, with 68% bands.",
    "pulls": (
        "Pulls, in the order of the table of data. Open markers are two-hadron levels, and filled "
        "ones single hadrons. Correlated data have correlated pulls."
    ),
    "correlation": "The correlations of the parameters.",
    "data_correlation": "The correlations of the data, as they were fitted.",
    "corner": "The distribution of the parameters, with regions of 68% and 95%.",
    "traces": "The chains after warm-up. Black marks are divergences.",
}


class Picture(NamedTuple):
    """A finished plot."""

    name: str
    caption: str
    figure: Any


def _candidates(result: Result) -> Iterator[tuple[str, str, Callable[[Any], Any]]]:
    """(kind, suffix of its name, function of the result)."""
    partial = functools.partial
    if result.likelihood is not None:
        for l in sorted(getattr(best_theory(fit_of(result)).amplitude, "waves", None) or ()):
            for function in (plot.p_cot_delta, plot.phase_shift, plot.inelasticity):
                yield function.__name__, f"_l{l}", partial(function, l=l)
    yield "poles", "", plot.poles
    if result.likelihood is not None:
        # Without a limit, the ensembles may as well differ in their quark masses.
        has_limit = continuum_masses(result) is not None
        if has_limit:
            yield "continuum", "", plot.continuum
        hadrons = moving_hadrons(result)
        for i, hadron in enumerate(hadrons, 1):
            suffix = f"_{i}" * (len(hadrons) > 1)
            yield "dispersion", suffix, partial(plot.dispersion, hadron=hadron)
        yield "spectrum", "", plot.spectrum
        yield "shifts", "", partial(plot.spectrum, shift=True)
        yield "levels_L", "", plot.levels
        if has_limit:
            yield "levels_a", "", partial(plot.levels, against="a", shift=True)
    yield "pulls", "", plot.pulls
    yield "correlation", "", plot.correlation
    yield "data_correlation", "", partial(plot.correlation, data=True)
    yield "corner", "", plot.corner
    yield "traces", "", plot.traces


def pictures(result: Any) -> Iterator[Picture]:
    """Every plot that applies. One that fails costs a warning, and not the others."""
    if not isinstance(result, Result):
        return
    for kind, suffix, function in _candidates(result):
        try:
            with detached():
                axes = function(result)
        except NothingToPlot:
            continue
        except Exception as error:
            warnings.warn(f"the plot {kind + suffix} is left out: {error}", stacklevel=3)
            continue
        figure = (axes.flat[0] if hasattr(axes, "flat") else axes).figure
        yield Picture(kind + suffix, _CAPTIONS[kind], figure)
