apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: team-a
  namespace: flux-system
spec:
  sourceRef: {kind: GitRepository, name: mcpgate}
  path: examples/gitops/base
  prune: true
  interval: 10m
  # The first try fails if the chart's CRDs are not there yet.
  retryInterval: 30s
  timeout: 2m
  # Ready only once every gateway enforces this commit.
  healthChecks:
    - {apiVersion: mcpgate.dev/v1alpha1, kind: McpJwtAuth, namespace: team-a, name: corp}
    - {apiVersion: mcpgate.dev/v1alpha1, kind: McpRoute, namespace: team-a, name: everything}
    - {apiVersion: mcpgate.dev/v1alpha1, kind: McpAuthPolicy, namespace: team-a, name: everything}
