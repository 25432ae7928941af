# Build from the top of the checkout: docker build -f docker/Dockerfile -t dolfinx_stvem .
# BASE is any Debian or Ubuntu image whose python3 has pip and DOLFINx 0.9 to 0.11.
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

WORKDIR /opt/stvem
COPY scripts/apt-graphics.txt scripts/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        $(grep -v '^#' scripts/apt-graphics.txt) \
    && rm -rf /var/lib/apt/lists/*

# The dependencies come before the sources, so that an edit does not install them again.
COPY scripts/environments.py scripts/setup_env.py scripts/
COPY run pyproject.toml constraints.txt environment.yml LICENSE ./
RUN mkdir dolfinx_stvem \
    && touch README.md dolfinx_stvem/__init__.py \
    && PIP_NO_CACHE_DIR=1 ./run setup test docs
COPY . .
RUN find . -path ./build -prune -o -exec chmod a+rX {} +

# Any user can work here, also without a volume. The manual and the caches go to its build/.
WORKDIR /work
RUN chmod 1777 /work
ENV STVEM_BUILD=build
ENTRYPOINT ["/opt/stvem/docker/entrypoint"]
CMD ["demo"]
