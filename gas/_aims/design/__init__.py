"""The cheapest design whose chance of passing a limit is small enough.

`space`      the design variables as a unit box, and their points together with uncertain inputs
`guides`     a fit of the cost and of each limit, over both kinds of input together
`optimiser`  the cheapest design on those fits, for a given risk
`search`     the runs that learn near that design, and those that check it
`finding`    what the runs show at the last design
`aim`        the question, and how its runs are divided
`answer`     the `Design` that users get

Fitting over both kinds of input follows Moustapha and others (arXiv:1605.08978).
"""
