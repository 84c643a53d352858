# A static entity gives a tool an owner, who alone may call it.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: toolhive}
spec:
  issuer: https://id.example.com
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: toolhive}
spec:
  authRefs: [{name: toolhive}]
  backends:
  - {name: toolhive, url: "http://127.0.0.1:3001/mcp"}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: toolhive}
spec:
  targetRefs: [{name: toolhive}]
  cedar:
    policies:
    - 'permit(principal, action == Action::"call_tool", resource) when { resource.owner == principal.claim_sub };'
    entities: '[{"uid": "Tool::weather", "attrs": {"owner": "user123"}}]'
