"""One module for each task, with two functions of a Session; `queries` and `pictures` serve them.

`check` finds bad input before any worker starts. `run` takes what it returned, if anything, does
the work, and fills in the result.
"""
