"""What a readout is for, and which of its samples count."""

from wcrr.mrd.readouts import Flag, Readout

AUXILIARY = (
    Flag.NOISE
    | Flag.NAVIGATION
    | Flag.PHASE_CORRECTION
    | Flag.HP_FEEDBACK
    | Flag.DUMMY_SCAN
    | Flag.RT_FEEDBACK
    | Flag.PHASE_STABILIZATION_REFERENCE
    | Flag.PHASE_STABILIZATION
)
"""Readouts with one of these flags are no part of the image."""

ANY_CALIBRATION = Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING


def is_imaging(readout: Readout) -> bool:
    """Some converters set both calibration flags on a line that is also imaging."""
    return readout.has(Flag.CALIBRATION_AND_IMAGING) or not readout.has(Flag.CALIBRATION)


def kept_samples(readout: Readout) -> slice:
    """The samples between `discard_pre` and `discard_post`."""
    start, end = int(readout.head["discard_pre"]), readout.data.shape[1] - int(readout.head["discard_post"])
    return slice(start, max(start, end))


def is_empty(readout: Readout) -> bool:
    return readout.data[:, kept_samples(readout)].size == 0
