# docker compose -f docker/compose.yaml run --rm stvem demo -n 2
# What follows "stvem" goes to ./run. Results appear in results/ at the top of the checkout.
name: dolfinx_stvem

services:
  stvem:
    image: dolfinx_stvem
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        - BASE # from the environment, if set
    init: true
    shm_size: 1gb # ranks talk through shared memory
    volumes:
      - ..:/work
