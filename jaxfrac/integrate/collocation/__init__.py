"""Radau collocation with steps of its own, to a tolerance.

polynomials      the nodes, and the integrals of a polynomial through them
step             one step of a given length
error_estimates  the error that it may have, and one that its nodes do not show
switch_location  where a switch of f ends a step
pulses           jumps of the states, and their log
past             the earlier steps that delays read
step_control     whether to take a step, how long the next should be, and when to give up
solver           a run, and its dense output
arguments        from a run to what the solver takes
sensitivities    derivatives, carried beside the solution in forward mode
"""
