apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata:
  name: mcpgate
  namespace: flux-system
spec:
  releaseName: mcpgate
  targetNamespace: mcpgate-system
  install: {createNamespace: true}
  interval: 10m
  chart:
    spec:
      chart: charts/mcpgate
      sourceRef: {kind: GitRepository, name: mcpgate}
  values:
    image: {repository: registry.example.com/mcpgate}
    publicUrl: https://mcp.example.com
    allowedHosts: [id.example.com]
