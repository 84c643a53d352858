name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: ./.github/actions/toolchain
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/tools/kubernetes/go.mod
          cache: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Make room for Go's 13 GB of caches
        run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet
      - name: Run every check
        run: sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" .ci/run
