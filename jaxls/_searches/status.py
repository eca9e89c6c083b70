"""How a search can end, and what to do about it."""

from jaxls._core.codes import ExplainedCode


class Status(ExplainedCode):
    """How a search ended. Codes 1 to 6 are MINPACK's.

    Results hold the code as an integer array, which compares equal to a member.

    Attributes:
        message: The likely cause, and what to try.

    Examples:
        >>> jaxls.Status(3).name
        'MAX_EVALS'
    """

    RUNNING = 0, "The search wants another trial. Evaluate it and call `step`."
    CONVERGED = 1, "The step meets the search's condition."
    INTERVAL_TOO_SMALL = (
        2,
        "The interval closed without an acceptable step. The objective may have a "
        "kink, a jump or the edge of its domain there. Check the gradient, or loosen "
        "the search's tolerances.",
    )
    MAX_EVALS = (
        3,
        "The search ran out of trials. Check the gradient, start from a better "
        "`initial_step`, or raise `max_evals`.",
    )
    AT_MIN_STEP = (
        4,
        "Even `min_step` is too long. Check the gradient, whose sign may be wrong, "
        "then lower `min_step` or shorten the direction.",
    )
    AT_MAX_STEP = (
        5,
        "The objective still falls at `max_step`. If that is the distance to a "
        "boundary, take the step. Otherwise raise `max_step` or lengthen the "
        "direction, and check that the objective is bounded below.",
    )
    ROUNDING = (
        6,
        "The values do not show the decrease that the slopes promise, down to "
        "rounding. Check the gradient. If it is right, this is the limit of the "
        "precision: use float64, or raise `noise`.",
    )
    NOT_DESCENT = (
        7,
        "The direction does not point downhill. At a minimum that is expected. "
        "Otherwise check the gradient and the direction's sign, or use -grad. In an "
        "optax chain, weight decay or accumulated gradients make updates for another "
        "loss than `value_fn`: put the penalty, or all the batches, into `value_fn`.",
    )
    NON_FINITE = (
        8,
        "The start, or every trial, is NaN or infinite. Check that the parameters "
        "lie in the objective's domain, and that gradient and direction are finite.",
    )
    CROSSED_KINK = (
        9,
        "The step ends beyond a kink, where no step is flat enough. That suits a "
        "quasi-Newton method. Only `update` and `minimize` take such a step.",
    )
