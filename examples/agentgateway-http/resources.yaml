# A plain HTTP service: everyone may GET, and one caller may change items.
apiVersion: mcpgate.dev/v1alpha1
kind: McpJwtAuth
metadata: {name: agentgateway}
spec:
  issuer: https://id.example.com
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpRoute
metadata: {name: agentgateway}
spec:
  authRefs: [{name: agentgateway}]
  protocol: Http
  path: /api
  backends:
  - {name: api, url: "http://127.0.0.1:3002/api"}
---
apiVersion: mcpgate.dev/v1alpha1
kind: McpAuthPolicy
metadata: {name: agentgateway}
spec:
  targetRefs: [{name: agentgateway}]
  http:
    rules:
    - 'request.method == "GET"'
    - 'jwt.sub == "admin" && request.path.startsWith("/api/items/")'
