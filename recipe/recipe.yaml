# The conda package of this checkout: rattler-build build --recipe recipe --channel conda-forge
context:
  version: 0.1.0

package:
  name: dolfinx_stvem
  version: ${{ version }}

source:
  path: ..

build:
  number: 0
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation

requirements:
  host:
    - python 3.11.*
    - pip
    - setuptools >=77
  run:
    - python >=3.11
    - fenics-dolfinx >=0.10,<0.12
    - mpi4py
    - petsc * *real*
    - petsc4py
    - numpy >=1.26
    - scipy >=1.11
    - cffi >=1.15
    - threadpoolctl >=3
    - tqdm >=4

tests:
  - script: python solve.py
    files:
      recipe:
        - solve.py

about:
  summary: Space-time virtual elements for the heat equation, on FEniCSx
  license: MIT
  license_file: LICENSE
