"""What the library raises and warns of. Each message names a cause and a remedy."""


class InputError(ValueError):
    """An argument or a file is wrong."""


class InstantonError(RuntimeError):
    """One result cannot be computed reliably. `thermal_rates` turns this into a `status`."""


class EvaluationError(RuntimeError):
    """The calculator failed at some geometry."""


class ExtrapolationWarning(UserWarning):
    """A path has left the region in which a fitted surface has data."""
