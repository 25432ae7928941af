"""The formats of finite element codes: MED, Medit and DOLFIN XML."""
