name: tox

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tox:
    name: ${{ matrix.env }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # A pre-release of a dependency should not block a change.
    continue-on-error: ${{ matrix.env == 'newest' }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { env: py311, python: "3.11" }
          - { env: py312, python: "3.12" }
          - { env: py313, python: "3.13" }
          - { env: oldest, python: "3.11" }
          - { env: newest, python: "3.13" }
          - { env: lint, python: "3.11" }
          - { env: docs, python: "3.11" }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: pyproject.toml
      - run: python -m pip install tox
      - run: tox run --skip-missing-interpreters false -e ${{ matrix.env }}
