# The proposed policy: triagers may work on issues.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: github}
spec:
  issuer: https://id.example.com
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: github}
spec:
  authRefs: [{name: github}]
  backends:
  - {name: github, url: "http://127.0.0.1:3001/mcp"}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: github}
spec:
  targetRefs: [{name: github}]
  rules:
  - {name: everyone-reads, effect: allow, subjects: ["*"], tools: ["*"], modes: [read]}
  - {name: maintainers, effect: allow, subjects: ["group:maintainers"], tools: ["*"]}
  - {name: triagers, effect: allow, subjects: ["group:triagers"], tools: ["*_issue"]}
