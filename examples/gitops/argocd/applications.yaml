apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: mcpgate
  namespace: argocd
spec:
  project: default
  source:
    # Your copy of this repository.
    repoURL: https://git.example.com/platform/mcpgate.git
    targetRevision: main
    path: charts/mcpgate
    helm:
      valuesObject:
        image: {repository: registry.example.com/mcpgate}
        publicUrl: https://mcp.example.com
        allowedHosts: [id.example.com]
        # Set this to false if the CRDs belong to another install, or if you apply them yourself.
        crds: {install: true}
  destination: {server: https://kubernetes.default.svc, namespace: mcpgate-system}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true]
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: team-a
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/mcpgate.git
    targetRevision: main
    path: examples/gitops/base
  destination: {server: https://kubernetes.default.svc, namespace: team-a}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    retry: {limit: 5}
