"""What a run returns."""

from typing import NamedTuple

from jaxfrac._common.types import Numbers, Tree


class Result(NamedTuple):
    """The observed value of one run or of many, and how each ended.

    Attributes:
        value: What the observer made of the run.
        failed_at: The first step that is not finite, or −1.
        status: The code of a `Status`. Only an adaptive run has it, as a grid has one way to fail.
        steps_taken: The number of an adaptive run's own steps.
    """

    value: Tree
    failed_at: Numbers
    status: Numbers = None
    steps_taken: Numbers = None

    @property
    def ok(self) -> Numbers:
        """Whether the run reached its end."""
        return self.failed_at < 0

    def with_value(self, value: Tree) -> "Result":
        """Return the same ending with another value."""
        return self._replace(value=value)
