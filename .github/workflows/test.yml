name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    env:
      # Some hosted runners show an RDMA device that MPICH finds but may not open.
      UCX_TLS: self,sm,tcp
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
          cache-dependency-path: constraints.txt
      - name: Install the libraries of Gmsh and VTK
        run: |
          sudo apt-get update
          grep -v '^#' scripts/apt-graphics.txt | xargs sudo apt-get install -y --no-install-recommends
      - run: .ci/run
