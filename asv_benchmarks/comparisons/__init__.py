"""Ratios to a peer, or to the machine's limit, each measured in one run.

A comparison yields rows of a label, our seconds and the other side's. Told to be `small`, it
shrinks its sizes so that it only shows that it still runs.
"""

from . import (
    convex_models,
    first_call,
    images,
    kernels,
    matrices,
    models,
    patches,
    photographs,
    programs,
    recipes,
    releases,
    restoration,
    solvers,
    sparse_coding,
)

ALL = (
    sparse_coding.ALL
    | patches.ALL
    | kernels.ALL
    | matrices.ALL
    | solvers.ALL
    | programs.ALL
    | models.ALL
    | convex_models.ALL
    | releases.ALL
    | images.ALL
    | recipes.ALL
    | photographs.ALL
    | restoration.ALL
    | first_call.ALL
)


class Peers:
    params = list(ALL), ["small", "full"]
    param_names = "comparison", "size"
    timeout = 3600

    def setup(self, name, size):
        try:
            self.rows = list(ALL[name](size == "small"))
        except ImportError as error:
            raise NotImplementedError(str(error)) from None

    def track_least_ratio(self, name, size):
        return min(theirs / ours for _, ours, theirs in self.rows)

    track_least_ratio.unit = "their time over ours"
