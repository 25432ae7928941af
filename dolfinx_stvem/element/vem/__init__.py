"""The virtual element: schemes, projections, local forms and static condensation."""
