"""What a fit returns."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from jaxfrac.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best values, and how far to trust them. `print` it for a report; save it or plot it.

    Attributes:
        values: By knob. A knob of one experiment among several is named as "y0.x[label]".
        stderr: Standard errors by knob; infinite for what the data do not determine.
        intervals: The 95% (low, high) by knob.
        correlation: Between the knobs, in the order of `values`.
        loss: The sum of squares, or for "poisson" the deviance.
        aic: Akaike's criterion, comparable between losses on the same data.
        agreed: How many of the `starts` reached this optimum.
        dropped: How many blew up.
        order_1: If an order is free: the `loss` and `aic` at order 1, the `p_value` of the
            difference, and whether the data give `support` to another order. If the test cannot
            be made, the p-value is NaN and there is no support.
        warnings: What should make you doubt the result.
        problems: Each experiment's problem, with the fitted values, up to the data's last time.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: np.ndarray
    loss: float
    aic: float
    starts: int
    agreed: int
    dropped: int
    order_1: dict[str, float] | None
    warnings: list[str]
    problems: dict[str, Problem]
    _details: xr.Dataset

    @property
    def problem(self) -> Problem:
        """The problem with the fitted values; with several experiments, the first one's."""
        return next(iter(self.problems.values()))

    @property
    def attrs(self) -> dict[str, object]:
        """How the fit was made, as in any job's Dataset."""
        return self._details.attrs

    def __repr__(self) -> str:
        width = max(map(len, ["knob", *self.values]))
        lines = [f"{'knob':{width}}  {'value':>11}  {'stderr':>9}  95% interval"]
        for knob, value in self.values.items():
            low, high = self.intervals[knob]
            lines.append(
                f"{knob:{width}}  {value:11.6g}  {self.stderr[knob]:9.3g}  {low:.5g} to {high:.5g}"
            )
        aic = f", AIC {self.aic:.2f}" if np.isfinite(self.aic) else ""
        lines.append(f"Loss {self.loss:.6g} over {self._details.sizes['cell']:,} cells{aic}.")
        lines.append(f"{self.agreed} of {self.starts} starts agree, and {self.dropped} blew up.")
        if self.order_1 and np.isnan(self.order_1["p_value"]):
            lines.append(
                f"At order 1 the loss is {self.order_1['loss']:.6g}: the test is undecided."
            )
        elif self.order_1:
            verdict = "support" if self.order_1["support"] else "give no evidence of"
            lines.append(
                "At order 1 the loss is {loss:.6g} (p = {p_value:.2g}): ".format(**self.order_1)
                + f"the data {verdict} an order other than 1."
            )
        if "note" in self.attrs:
            lines.append(f"Note: {self.attrs['note']}")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def to_dataset(self) -> xr.Dataset:
        """Return the values over `knob`, the data over `cell`, and the fitted curves over `t`."""
        knobs, (low, high) = list(self.values), np.array(list(self.intervals.values())).T
        columns = {"value": self.values.values(), "stderr": self.stderr.values()}
        table = {k: ("knob", list(x)) for k, x in (columns | {"low": low, "high": high}).items()}
        data = xr.Dataset(table, {"knob": knobs, "other_knob": knobs})
        data["correlation"] = (("knob", "other_knob"), self.correlation)
        numbers = {k: getattr(self, k) for k in ("loss", "aic", "starts", "agreed", "dropped")}
        numbers |= {f"order_1_{key}": value for key, value in (self.order_1 or {}).items()}
        data = data.assign(numbers).merge(self._details)
        return data.assign_attrs(self._details.attrs, report=repr(self))
