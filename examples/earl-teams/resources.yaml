# Two teams with different reach, and a deny that binds even the caller who has every tool.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: earl}
spec:
  issuer: https://id.example.com
  jwks: {uri: "https://id.example.com/.well-known/jwks.json"}
  algorithms: [RS256]
  clockSkewSeconds: 30
  jwksCacheSeconds: 900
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
  - {name: alpha-reads, effect: allow, subjects: ["group:alpha"], tools: ["github.*", "stripe.*"], modes: [read]}
  - {name: beta-has-github, effect: allow, subjects: ["group:beta"], tools: ["github.*"]}
  - {name: no-system-writes, effect: deny, subjects: ["*"], tools: ["system.*"], modes: [write]}
  - {name: root, effect: allow, subjects: ["user:root"], tools: ["*"]}
