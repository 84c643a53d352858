# Everyone reads, admins write, and two tools are off limits to all.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: earl}
spec:
  discoveryUrl: https://id.example.com/.well-known/openid-configuration
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: earl}
spec:
  authRefs: [{name: earl}]
  backends:
  - {name: earl, url: "http://127.0.0.1:3001/mcp"}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: earl}
spec:
  targetRefs: [{name: earl}]
  rules:
  - {name: everyone-reads, effect: allow, subjects: ["user:*"], tools: ["github.*"], modes: [read]}
  - {name: admins, effect: allow, subjects: ["group:admins"], tools: ["github.*"]}
  - name: nothing-destructive
    effect: deny
    subjects: ["*"]
    tools: [github.delete_repo, github.merge_pull]
    modes: [write]
  - {name: alice-cleans-up, effect: allow, subjects: ["user:alice"], tools: ["*.delete_*"]}
