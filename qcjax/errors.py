"""What can go wrong: exceptions where they can be raised, and a status where they cannot."""

import enum


class InputError(ValueError):
    """The input is wrong or ambiguous. The message names the cause."""


class NumericalError(RuntimeError):
    """The input is well formed, but no trustworthy number follows from it."""


class AccuracyWarning(UserWarning):
    """A number was returned, but it is much less accurate than usual."""


class Status(enum.IntEnum):
    """Why a value is NaN. Compiled code returns these as integers; `message` gives the remedy."""

    OK = 0
    INVALID_PARAMETERS = 1
    BELOW_RANGE = 2
    ABOVE_RANGE = 3
    NO_WINDOW = 4
    INACCURATE = 5
    NOT_CONVERGED = 6
    BACKWARD_CROSSING = 7
    NO_POLE = 8
    UNPHYSICAL_POLE = 9

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "ok",
    Status.INVALID_PARAMETERS: (
        "a mass or L is not positive, a is negative, identical particles differ, or a parameter "
        "or the amplitude is not finite"
    ),
    Status.BELOW_RANGE: (
        "the energy is too low: E^2 - P^2 must exceed (m1 - m2)^2 in every channel; "
        "note that energies are in the lab frame"
    ),
    Status.ABOVE_RANGE: (
        "the energy or the boost is beyond the range that is computed accurately; "
        "raise `reach` in Accuracy"
    ),
    Status.NO_WINDOW: (
        "the dispersion relation turns over too close to this energy, so no useful cutoff window "
        "is left; the lattice is too coarse for this energy and these alphas"
    ),
    Status.INACCURATE: (
        "the accuracy asked for cannot be had, usually because the dispersion relation turns over "
        "too early; loosen `tolerance` in Accuracy"
    ),
    Status.NOT_CONVERGED: "the search for the level did not converge",
    Status.BACKWARD_CROSSING: (
        "the condition has a root that is crossed backwards, so levels above it cannot be counted; "
        "the amplitude is unphysical there (often a spurious pole deep below threshold: "
        "raise `floor` above it)"
    ),
    Status.NO_POLE: (
        "the amplitude has no such pole on this sheet in the range that was searched; "
        "try another `guess`, `sheet` or `radius`, or a lower `floor`"
    ),
    Status.UNPHYSICAL_POLE: (
        "the root is no simple pole of a physical amplitude: it is degenerate, couples to no "
        "channel, has the residue of a ghost, or comes from a function that is not analytic"
    ),
}
