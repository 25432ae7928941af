"""The formats of finite element codes: Exodus, MED, Medit and DOLFIN XML."""
