"""The integrals of data over cells, facets and time, on fixed or adaptive rules.

A datum is one input of a problem, such as a source. It is first integrated with the *plain rule*, a
fixed rule on each cell or facet and on each step. Sample points in time and oversampling in space
then detect what the plain rule does not resolve, and the rule is refined there.
"""
