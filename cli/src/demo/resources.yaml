apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: demo}
spec:
  issuer: ISSUER_URL
  login: {clientId: mcpgate}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: notes}
spec:
  path: /mcp
  authRefs: [{name: demo}]
  denial: {explain: true}
  backends: [{name: notes, url: "SERVER_URL"}]
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: notes}
spec:
  rules:
  - {name: everyone-reads, effect: allow, subjects: ["*"], tools: ["*"], modes: [read]}
  - {name: admins-write, effect: allow, subjects: ["group:admins"], tools: ["*"]}
