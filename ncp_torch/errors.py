"""Every error that the product raises on purpose."""


class NcpError(Exception):
    """Base of all deliberate errors."""


class InputError(NcpError, ValueError):
    """A setting, system or state breaks a stated rule."""


class InputTypeError(NcpError, TypeError):
    """An argument is of the wrong kind."""


class UnsupportedDynamicsError(NcpError, NotImplementedError):
    """The dynamics use something that the `enclosure` certificate cannot bound."""


class PolicyFileError(NcpError, ValueError):
    """A file is not a whole policy or checkpoint that this version can read."""


class LogFileError(NcpError, ValueError):
    """Logged trajectories are ambiguous or wrong."""


class MissingExtraError(NcpError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class OffTableError(NcpError, LookupError):
    """A state lies outside the certified set."""


class MissingFileError(NcpError, FileNotFoundError):
    """A file that was named does not exist."""


class WriteError(NcpError, OSError):
    """A file could not be written. Its previous contents are untouched."""


class NotCertifiedError(NcpError, RuntimeError):
    """Nothing could be certified, or less than was required."""


class NcpWarning(UserWarning):
    """A result that is usable but less than what was asked for."""
