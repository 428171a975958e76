name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13", "3.14", "3.15"]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: .ci/run | tee ci.log
        shell: bash
      # The public feeders are no part of the repository, so the tests that need them do not run here.
      - name: List the skipped tests
        if: always()
        run: |
          echo "### Skipped tests" >>"$GITHUB_STEP_SUMMARY"
          sed -n 's/^SKIPPED /- /p' ci.log >>"$GITHUB_STEP_SUMMARY"
