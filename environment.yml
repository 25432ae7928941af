# The environment that ./run makes. It adds the tools for the tests and the manual with pip.
name: dolfinx_stvem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  - setuptools>=77

  # FEniCSx
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=*real*
  - petsc4py
  - libblas=*=*openblas  # the solver may otherwise choose the slow reference LAPACK

  # The package, with its extras io and plot
  - numpy=2.5
  - scipy=1.18
  - cffi>=1.15
  - threadpoolctl>=3
  - tqdm>=4
  - h5py
  - meshio  # only for some tests and benchmarks
  - vtk
  - matplotlib-base
  - pillow
  - pyvista>=0.45
  - mesalib  # draws in 3D without a screen
  - python-gmsh  # for some demos and tests
