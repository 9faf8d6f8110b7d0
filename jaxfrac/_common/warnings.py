"""The classes of jaxfrac's warnings, by which a user can filter them."""


class JaxfracWarning(UserWarning):
    """Any warning of jaxfrac's."""


class AccuracyWarning(JaxfracWarning):
    """A result may be far off, as at too large a step, or is not what the input suggests."""


class IncompleteWarning(JaxfracWarning):
    """A part of a result is missing or undecided, as when some members fail."""


class FitWarning(JaxfracWarning):
    """A fit's optimum or one of its conclusions is in doubt."""


class DataWarning(JaxfracWarning):
    """A file of measurements or an option may have been meant otherwise than it is read."""


class DeviceWarning(JaxfracWarning):
    """The work runs on another device or back end than expected, and so more slowly."""
