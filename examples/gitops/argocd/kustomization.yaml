# A component for the Kustomization that installs Argo CD. It adds the health check to argocd-cm.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: argocd-cm
    behavior: merge
    options: {disableNameSuffixHash: true}
    files:
      - resource.customizations.health.mcpgate.dev_McpAuthPolicy=health.lua
      - resource.customizations.health.mcpgate.dev_McpJwtAuth=health.lua
      - resource.customizations.health.mcpgate.dev_McpRoute=health.lua
