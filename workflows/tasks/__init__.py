"""One module for each task, with two functions of a Session.

`check` finds bad input before any worker starts. `run` takes what it returned, does the
work, and fills in the result.
"""
