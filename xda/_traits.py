"""What a filter or a setting declares of itself."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a filter, a localization or an inflation is. xda asks this, and not its class.

    Declare it in a subclass, as in ``traits = Traits(serial=True)``. The defaults promise nothing
    that the results of `kalman_update`, `local_update` and `serial_update` do not have.

    Attributes
    ----------
    serial : bool
        It takes the observations one at a time, so they are kept in the user's order.
    local : bool
        It needs only the observations near each point, so a cluster's workers can share them.
    linear : bool
        It draws no random numbers, and moves all members alike in proportion to the innovations.
        `reconstruct` then computes one gain for many times.
    regression : bool
        Its update holds for any other state of the same members, as ``lag=`` and ``iterations=``
        need. A static covariance does not have this trait.
    learning : bool
        It carries something to the next analysis, through ``previous=``.
    repeatable : bool
        It may be shown the same observations in several steps, as with ``iterations=``.
    by_distance : bool
        It uses the distances to the observations even where there is no taper.
    quadratic : bool
        A filter can take the squared innovations too, as ``quadratic=True`` needs.
    estimates_errors : bool
        A filter finds the observations' errors, so they need not be stated.
    keeps_bounds : bool
        A filter's analysis cannot leave ``bounds=``, so it is not clipped.
    uniform : bool
        An inflation multiplies all perturbations by one number, so it can be applied to H(x) too.
    additive : bool
        An inflation adds amounts in the variables' units, rather than scaling the perturbations.
    """

    serial: bool = False
    local: bool = False
    linear: bool = False
    regression: bool = True
    learning: bool = False
    repeatable: bool = True
    by_distance: bool = False
    quadratic: bool = True
    estimates_errors: bool = False
    keeps_bounds: bool = False
    uniform: bool = False
    additive: bool = False
