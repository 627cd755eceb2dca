"""Keep compilation out of the timings."""


def warm_up(suite, *parameters):
    """Call each timed method once. asv would choose its number of calls by that slow first one."""
    for name in dir(suite):
        if name.startswith("time_"):
            getattr(suite, name)(*parameters)
