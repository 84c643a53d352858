# Builds the archive, the image and the chart for a tag, and keeps them as the run's artifacts. It publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  ci:
    uses: ./.github/workflows/ci.yaml

  build:
    needs: ci
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: scripts/release-version "$GITHUB_REF_NAME"
      - uses: ./.github/actions/toolchain
      - uses: azure/setup-helm@v4
      - run: scripts/release-archive
      - run: scripts/release-chart
      - name: Build the image
        run: |
          version=$(scripts/release-version)
          docker build --tag "localhost/mcpgate:$version" .
          docker run --rm "localhost/mcpgate:$version" --version
          docker save --output "dist/mcpgate-$version-image.tar" "localhost/mcpgate:$version"
      - uses: actions/upload-artifact@v4
        with:
          name: mcpgate-${{ github.ref_name }}
          path: dist/
          if-no-files-found: error
