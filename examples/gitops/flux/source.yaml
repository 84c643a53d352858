apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: mcpgate
  namespace: flux-system
spec:
  # Your copy of this repository.
  url: https://git.example.com/platform/mcpgate.git
  ref: {branch: main}
  interval: 1m
