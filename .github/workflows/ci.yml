name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # One test runs the examples of the first release, from its commit.
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.12
      - run: bash .ci/run
