# An external decision point that gets MPE claim names, the operation and the arguments.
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
  pdp:
    url: http://localhost:9000
    timeoutSeconds: 30
    claimMapping: mpe
    includeArgs: true
    includeOperation: true
