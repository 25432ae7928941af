"""Assembly, linear solvers and marching. Internal; see the top package."""
