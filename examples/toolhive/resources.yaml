# One tool, one prompt and one resource for everyone; every tool for one client, one role and one group.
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
    - 'permit(principal, action == Action::"call_tool", resource == Tool::"weather");'
    - 'permit(principal, action == Action::"get_prompt", resource == Prompt::"greeting");'
    - 'permit(principal, action == Action::"read_resource", resource == Resource::"data");'
    - 'permit(principal == Client::"user123", action == Action::"call_tool", resource);'
    - 'permit(principal, action == Action::"call_tool", resource) when { principal.claim_roles.contains("admin") };'
    - 'permit(principal in Group::"operators", action == Action::"call_tool", resource);'
    - 'forbid(principal, action == Action::"call_tool", resource == Tool::"shutdown");'
