# An external decision point that gets standard claim names and an empty context.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: myserver}
spec:
  issuer: https://id.example.com
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: myserver}
spec:
  authRefs: [{name: myserver}]
  backends:
  - {name: myserver, url: "http://127.0.0.1:3001/mcp"}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: myserver}
spec:
  targetRefs: [{name: myserver}]
  pdp: {url: "http://localhost:9000"}
